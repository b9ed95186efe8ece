//! Reads and fills in the `{captures}` of axum's route patterns.

use std::mem;

use axum::extract::{FromRequestParts, RawPathParams};
use futures_util::FutureExt;
use http::{Extensions, Request};

/// Returns the names and decoded values that routers have captured, outermost first. Returns `None`
/// if a value is not UTF-8.
pub(super) fn read(extensions: &mut Extensions) -> Option<Vec<(String, String)>> {
    let (mut head, ()) = Request::new(()).into_parts();
    mem::swap(&mut head.extensions, extensions);
    let captures = RawPathParams::from_request_parts(&mut head, &()).now_or_never();
    mem::swap(&mut head.extensions, extensions);
    let owned = |(name, value): (&str, &str)| (name.to_owned(), value.to_owned());
    Some(captures?.ok()?.iter().map(owned).collect())
}

/// Builds a path that matches `pattern`, and calls `value` for each capture.
pub(crate) fn fill(pattern: &str, mut value: impl FnMut() -> String) -> String {
    let (mut path, mut rest) = (String::new(), pattern);
    while let Some(brace) = rest.find(['{', '}']) {
        path += &rest[..brace];
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            path += &rest[..1];
            rest = &rest[2..];
        } else {
            path += &value();
            rest = rest.split_once('}').map_or("", |(_, after)| after);
        }
    }
    path + rest
}

pub(super) fn count(pattern: &str) -> usize {
    let mut count = 0;
    fill(pattern, || {
        count += 1;
        String::new()
    });
    count
}
