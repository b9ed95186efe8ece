//! Reads and fills in the `{captures}` of axum's route patterns.

use std::mem;

use axum::extract::{FromRequestParts, RawPathParams};
use futures_util::FutureExt;
use http::{Extensions, Request};

/// The name and the decoded value of a capture.
pub(super) type Capture = (String, String);

/// Returns what routers have captured, outermost first. Returns `None`
/// if a value is not UTF-8.
pub(super) fn read(extensions: &mut Extensions) -> Option<Vec<Capture>> {
    let (mut head, ()) = Request::new(()).into_parts();
    mem::swap(&mut head.extensions, extensions);
    let captures = RawPathParams::from_request_parts(&mut head, &()).now_or_never();
    mem::swap(&mut head.extensions, extensions);
    let owned = |(name, value): (&str, &str)| (name.to_owned(), value.to_owned());
    Some(captures?.ok()?.iter().map(owned).collect())
}

/// Builds a path that matches `pattern`, and calls `value` with the name of each capture.
pub(crate) fn fill(pattern: &str, mut value: impl FnMut(&str) -> String) -> String {
    let (mut path, mut rest) = (String::new(), pattern);
    while let Some(brace) = rest.find(['{', '}']) {
        path += &rest[..brace];
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            path += &rest[..1];
            rest = &rest[2..];
        } else {
            let (name, after) = rest[1..].split_once('}').unwrap_or_default();
            path += &value(name.trim_start_matches('*'));
            rest = after;
        }
    }
    path + rest
}

fn names(pattern: &str) -> Vec<String> {
    let mut names = Vec::new();
    fill(pattern, |name| {
        names.push(name.to_owned());
        String::new()
    });
    names
}

/// The captures of a request under `nest`.
pub(crate) struct Nested {
    pub(super) of_prefix: Vec<Capture>,
    /// Whether the route under the prefix has captured one of its names again, with another value.
    /// Authorization middleware that looks the name up has then seen only one of the two values.
    pub(crate) is_masked: bool,
}

/// Finds the captures of the pattern `prefix` among `all`, or returns `None` if that is uncertain.
///
/// A route that forwards its request to another router leaves its own captures there too, before or
/// after those of the prefix, and may use the same names. `matched` has the patterns of all routes
/// that the request has passed.
pub(super) fn of_nested(prefix: &str, matched: Option<&str>, all: &[Capture]) -> Option<Nested> {
    let wanted = names(prefix);
    let by_name = wanted.iter().map(|name| {
        let mut found = all.iter().filter(|capture| capture.0 == *name);
        let first = found.next()?;
        found.all(|other| other == first).then(|| first.clone())
    });
    if let Some(of_prefix) = by_name.collect() {
        return Some(Nested {
            of_prefix,
            is_masked: false,
        });
    }

    // A name has several values, so only its position can tell.
    let own = match matched.map(after_forwarding) {
        None => all,
        Some(route) if route.starts_with(prefix) => {
            all.get(all.len().checked_sub(names(route).len())?..)?
        }
        Some(_) => return None,
    };
    let (of_prefix, of_route) = own.split_at_checked(wanted.len())?;
    let is_masked =
        |(name, value): &Capture| of_route.iter().any(|own| own.0 == *name && own.1 != *value);
    let has_names = of_prefix.iter().map(|(name, _)| name).eq(&wanted);
    has_names.then(|| Nested {
        is_masked: of_prefix.iter().any(is_masked),
        of_prefix: of_prefix.to_vec(),
    })
}

/// Returns what follows the last forwarding route in `matched`. A wildcard ends its route, so more
/// can follow it only if the request was forwarded.
fn after_forwarding(matched: &str) -> &str {
    let ends = matched
        .rmatch_indices("{*")
        .filter_map(|(at, _)| matched[at..].split_once('}'));
    let mut rests = ends.map(|(_, rest)| rest);
    rests.find(|rest| !rest.is_empty()).unwrap_or(matched)
}
