//! The state that axum's routers leave in a request's extensions.
//!
//! Each router adds to the state that it finds. Most of it has private types, so it can be neither
//! removed nor made here. It can be overwritten with what a small router makes for the purpose.

use std::sync::LazyLock;

use axum::Router;
use axum::body::Body;
use axum::extract::{MatchedPath, NestedPath, OriginalUri};
use axum::routing::{MethodRouter, any};
use futures_util::FutureExt;
use http::{Extensions, Request, Response, Uri};
use tower_service::Service;

use super::captures::{self, fill};
use crate::request::Mount;
use crate::wire::form;

/// Leaves in `extensions` only the routing state that a call sent alone would have here.
pub(super) fn mount(extensions: &mut Extensions, envelope: &Uri) -> Mount {
    if extensions.get::<MatchedPath>().is_some() {
        unroute(extensions);
    }
    let prefix = stripped(extensions, envelope.path());
    let original_uri = extensions.remove::<OriginalUri>().map(|uri| uri.0);
    let note: fn(&mut Extensions, _) = |extensions, uri| _ = extensions.insert(OriginalUri(uri));
    Mount {
        prefix,
        note_original_uri: original_uri.is_some().then_some(note),
        original_uri,
    }
}

/// Whether a router has picked a route for `request`, and not only stripped a prefix.
pub(super) fn was_routed<B>(request: &Request<B>) -> bool {
    let Some(matched) = request.extensions().get::<MatchedPath>() else {
        return false;
    };
    // `nest_service` has routes of its own for the bare prefix.
    let nested = request.extensions().get::<NestedPath>();
    nested.is_none() || matched.as_str().trim_end_matches('/') != pattern(request.extensions())
}

/// Takes back the match of a route, so that another router can route the request as if it were the
/// first under the prefix. It then sees the prefix's captures alone, and its `MatchedPath` starts
/// with the prefix's pattern.
pub(crate) fn unroute(extensions: &mut Extensions) {
    static NO_CAPTURES: LazyLock<Extensions> =
        LazyLock::new(|| state(router().route("/", echo()), "/"));
    // The only way to make the private note of a `nest_service` empty is to use its private name.
    static NO_PREFIX: LazyLock<Extensions> = LazyLock::new(|| {
        let tail = "/{*__private__axum_nest_tail_param}";
        state(router().route(tail, echo()), "/any")
    });

    let matched = extensions.remove::<MatchedPath>();
    if !pattern(extensions).is_empty() {
        let path = routed_prefix(extensions) + "/any";
        let nesting = router().nest_service(pattern(extensions), echo());
        extensions.extend(state(nesting, &path));
        return;
    }
    // A route without a `MatchedPath` is one of `nest_service`.
    if matched.is_none() {
        extensions.extend(NO_PREFIX.clone());
    }
    if matched.is_none_or(|matched| matched.as_str().contains('{')) {
        extensions.extend(NO_CAPTURES.clone());
    }
}

/// The `MatchedPath` that `nest` gives the route `/`. Alone among routes, it is not the prefix's
/// pattern followed by the route's own.
pub(crate) fn nested_root(extensions: &Extensions) -> Option<MatchedPath> {
    let nested = extensions.get::<NestedPath>()?.as_str();
    let path = fill(nested, || "any".to_owned());
    route(router().route(nested, echo()), &path).remove()
}

/// The pattern of what `nest` has stripped, without a slash at its end.
fn pattern(extensions: &Extensions) -> &str {
    let nested = extensions.get::<NestedPath>();
    nested.map_or("", |nested| nested.as_str().trim_end_matches('/'))
}

/// Whether the route has captured a name of the prefix again, with another value. A guard that looks
/// it up by name has read only one of the two.
pub(crate) fn has_masked_capture(extensions: &mut Extensions) -> bool {
    let in_prefix = captures::count(pattern(extensions));
    if in_prefix == 0 {
        return false;
    }
    let all = captures::read(extensions).unwrap_or_default();
    let (outer, own) = all.split_at(in_prefix.min(all.len()));
    let is_masked =
        |(name, value): &(String, String)| own.iter().any(|own| own.0 == *name && own.1 != *value);
    outer.iter().any(is_masked)
}

/// A prefix for which a router captures just what it did for this request.
fn routed_prefix(extensions: &mut Extensions) -> String {
    let mut values = captures::read(extensions).unwrap_or_default().into_iter();
    // A capture that could not be read stays so.
    let next = || match values.next() {
        Some((_, value)) => form::encode(value.as_bytes()).to_string(),
        None => "%FF".to_owned(),
    };
    fill(pattern(extensions), next)
}

/// What the client wrote before the envelope's `path`, if `nest` has stripped something. A layer may
/// have rewritten it, so it serves to read the calls' targets and says nothing of captures.
fn stripped(extensions: &mut Extensions, path: &str) -> String {
    if pattern(extensions).is_empty() {
        return String::new();
    }
    let original = extensions.get::<OriginalUri>().map_or("", |uri| uri.path());
    let (original, path) = (original.trim_end_matches('/'), path.trim_end_matches('/'));
    match original.strip_suffix(path) {
        Some(prefix) => prefix.trim_end_matches('/').to_owned(),
        None => routed_prefix(extensions),
    }
}

fn router() -> Router {
    Router::new().without_v07_checks()
}

/// Answers with the request's extensions.
fn echo() -> MethodRouter {
    any(async |request: Request<Body>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        response
    })
}

/// The private part of the state that `router` gives a request for `path`.
fn state(router: Router, path: &str) -> Extensions {
    let mut state = route(router, path);
    state.remove::<OriginalUri>();
    state.remove::<MatchedPath>();
    state.remove::<NestedPath>();
    state
}

/// The state that `router`, whose routes [`echo`], gives a request for `path`.
fn route(mut router: Router, path: &str) -> Extensions {
    let Ok(request) = Request::get(path).body(Body::empty()) else {
        return Extensions::new();
    };
    match router.call(request).now_or_never() {
        Some(Ok(response)) => response.into_parts().0.extensions,
        _ => Extensions::new(),
    }
}
