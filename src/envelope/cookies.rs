//! Implements `forward_cookies`, which moves the calls' cookies to the head of the batch's
//! response.

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::wire::split_once;

/// The characters that would end a cookie's attribute.
const IN_ATTRIBUTE: &AsciiSet = &CONTROLS.add(b';').add(b' ');

pub(super) struct Cookies {
    /// The envelope's path as its client knows it.
    envelope: String,
    /// Each cookie, with the position at which its call ran.
    taken: Vec<(usize, HeaderValue)>,
}

impl Cookies {
    pub(super) fn new(envelope: String) -> Self {
        let taken = Vec::new();
        Self { envelope, taken }
    }

    /// Takes the cookies out of the `response` of a call to `path`.
    pub(super) fn take(&mut self, response: &mut HeaderMap, run_order: usize, path: &str) {
        let is_elsewhere = directory(path) != directory(&self.envelope);
        for cookie in response.get_all(SET_COOKIE) {
            let needs_path = is_elsewhere && !has_path(cookie.as_bytes());
            let moved = needs_path.then(|| with_path(cookie, directory(path)));
            self.taken
                .push((run_order, moved.flatten().unwrap_or_else(|| cookie.clone())));
        }
        response.remove(SET_COOKIE);
    }

    /// Writes the cookies in the order in which their calls ran, because a browser keeps the last
    /// of a name.
    pub(super) fn write(mut self, response: &mut HeaderMap) {
        self.taken.sort_by_key(|(run_order, _)| *run_order);
        for (_, cookie) in self.taken {
            response.append(SET_COOKIE, cookie);
        }
    }
}

/// Returns the `Path` that a browser gives a cookie which has none.
fn directory(path: &str) -> &str {
    match path.rfind('/') {
        None | Some(0) => "/",
        Some(slash) => &path[..slash],
    }
}

/// Returns whether a cookie has a valid `Path`. Only the last counts, and it must start with a
/// slash.
fn has_path(cookie: &[u8]) -> bool {
    let attributes = cookie.split(|&byte| byte == b';').skip(1);
    let path = attributes
        .map(|attribute| split_once(attribute, b'=').unwrap_or((attribute, b"")))
        .filter(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(b"path"))
        .last();
    path.is_some_and(|(_, value)| value.trim_ascii().starts_with(b"/"))
}

fn with_path(cookie: &HeaderValue, path: &str) -> Option<HeaderValue> {
    let attribute = format!("; Path={}", utf8_percent_encode(path, IN_ATTRIBUTE));
    HeaderValue::try_from([cookie.as_bytes(), attribute.as_bytes()].concat()).ok()
}
