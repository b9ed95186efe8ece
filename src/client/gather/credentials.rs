//! The credentials that decide which requests may share a batch.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::wire::split_once;

/// A request's `Authorization` and `Cookie` headers.
///
/// A server may authenticate the envelope and ignore the credentials of its calls, so requests are
/// gathered only if these are equal.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Credentials(Vec<(HeaderName, HeaderValue)>);

impl Credentials {
    pub(super) fn of(request: &HeaderMap) -> Self {
        let mut headers = Vec::new();
        for name in [AUTHORIZATION, COOKIE] {
            let values = request.get_all(&name).iter();
            headers.extend(values.map(|value| (name.clone(), value.clone())));
        }
        Self(headers)
    }

    fn values(&self, wanted: HeaderName) -> impl Iterator<Item = &[u8]> {
        let headers = self.0.iter().filter(move |(name, _)| *name == wanted);
        headers.map(|(_, value)| value.as_bytes())
    }

    fn has_token(&self) -> bool {
        self.values(AUTHORIZATION).any(|token| !token.is_empty())
    }

    fn has_cookie(&self, name: &[u8]) -> bool {
        let lines = self.values(COOKIE);
        let mut cookies = lines.flat_map(|line| line.split(|&byte| byte == b';'));
        // A logout may leave an empty cookie, which is then the same for everybody.
        let is_empty = |cookie: &[u8]| cookie.trim_ascii().len() == name.len() + 1;
        cookies.any(|cookie| cookie_name(cookie) == Some(name) && !is_empty(cookie))
    }

    /// Puts the credentials on an envelope, in place of the template's.
    pub(super) fn put_on(&self, envelope: &mut HeaderMap) {
        for (name, _) in &self.0 {
            envelope.remove(name);
        }
        for (name, value) in &self.0 {
            envelope.append(name, value.clone());
        }
    }
}

/// Returns whether a `Set-Cookie` value may go to all callers of a batch, who have brought these
/// credentials themselves.
///
/// Equal credentials do not prove one user, because two visitors can both send `Cookie: lang=en`.
/// It takes a token, or the very cookie that is being replaced.
pub(super) fn belongs_to_all(set_cookie: &HeaderValue, callers: &[Credentials]) -> bool {
    let all_have_cookie = |name| callers.iter().all(|caller| caller.has_cookie(name));
    callers.iter().all(Credentials::has_token)
        || cookie_name(set_cookie.as_bytes()).is_some_and(all_have_cookie)
}

fn cookie_name(cookie: &[u8]) -> Option<&[u8]> {
    split_once(cookie, b'=').map(|(name, _)| name.trim_ascii())
}
