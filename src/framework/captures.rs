//! Reads and fills in the `{captures}` of axum's route patterns.

use std::mem;

use axum::extract::{FromRequestParts, RawPathParams};
use futures_util::FutureExt;
use http::{Extensions, Request};

/// The name and the decoded value of a capture.
pub(super) type Capture = (String, String);

/// Returns what routers have captured, outermost first. Returns `None` if a value is not UTF-8.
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
    if let Some(of_prefix) = by_name(&wanted, all) {
        return Some(Nested {
            of_prefix,
            is_masked: false,
        });
    }

    // A name has several values, so only its position can tell.
    let start = match matched {
        Some(matched) if names(matched).len() != all.len() => return None,
        Some(matched) => names(before_prefix(prefix, matched)?).len(),
        None => 0,
    };
    let (of_prefix, later) = all.get(start..)?.split_at_checked(wanted.len())?;
    let is_masked =
        |(name, value): &Capture| later.iter().any(|own| own.0 == *name && own.1 != *value);
    let has_names = of_prefix.iter().map(|(name, _)| name).eq(&wanted);
    has_names.then(|| Nested {
        is_masked: of_prefix.iter().any(is_masked),
        of_prefix: of_prefix.to_vec(),
    })
}

/// Returns the captures that have the `wanted` names, unless another route has captured one of those
/// names with another value.
fn by_name(wanted: &[String], all: &[Capture]) -> Option<Vec<Capture>> {
    let named = || all.iter().filter(|(name, _)| wanted.contains(name));
    if named().map(|(name, _)| name).eq(wanted) {
        return Some(named().cloned().collect());
    }
    let only_value = |name: &String| {
        let mut found = all.iter().filter(|capture| capture.0 == *name);
        let first = found.next()?;
        found.all(|other| other == first).then(|| first.clone())
    };
    wanted.iter().map(only_value).collect()
}

/// Returns the patterns that come before `prefix` in `matched`, if it can be in only one place.
///
/// A prefix starts a route. A wildcard ends its route, so what follows one is the start of the route
/// that the request was forwarded to.
fn before_prefix<'a>(prefix: &str, matched: &'a str) -> Option<&'a str> {
    let wildcards = matched.match_indices("{*");
    let ends = wildcards.filter_map(|(at, _)| Some(at + matched[at..].find('}')? + 1));
    // A forwarding route may also be in the middle of the prefix, so its first capture counts.
    let first = &prefix[..=prefix.find('}')?];
    let starts = std::iter::once(0).chain(ends);
    let mut candidates = starts.filter(|&start| matched[start..].starts_with(first));
    let (before, route) = matched.split_at(candidates.next()?);
    (candidates.next().is_none() && route.starts_with(prefix)).then_some(before)
}
