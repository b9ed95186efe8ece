//! Resets the routing state that axum's routers leave in a request's extensions.
//!
//! Each router adds to the state that it finds. Most of that state has private types, so this crate
//! can neither remove nor create it. It can only overwrite it, with the state that a small helper
//! router produces.

use std::mem;
use std::sync::LazyLock;

use axum::Router;
use axum::body::Body;
use axum::extract::{MatchedPath, NestedPath, OriginalUri};
use axum::routing::{MethodRouter, any};
use futures_util::FutureExt;
use http::{Extensions, Method, Request, Response, Uri};
use tower_service::Service;

use super::captures::{self, Nested, fill};
use crate::error::Refusal;
use crate::request::Mount;
use crate::wire::form;

/// Leaves in `extensions` only the routing state that a call would have here if it were sent alone.
pub(super) fn mount(extensions: &mut Extensions, envelope: &Uri) -> Result<Mount, Refusal> {
    if extensions.get::<MatchedPath>().is_some() {
        unroute(extensions)?;
    }
    let prefix = stripped(extensions, envelope.path())?;
    let original_uri = extensions.remove::<OriginalUri>().map(|uri| uri.0);
    let note: fn(&mut Extensions, _) = |extensions, uri| _ = extensions.insert(OriginalUri(uri));
    Ok(Mount {
        root_has_slash: None,
        prefix,
        note_original_uri: original_uri.is_some().then_some(note),
        original_uri,
    })
}

/// Returns whether an axum router has handled the request that has these `extensions`.
pub(super) fn came_through_router(extensions: &Extensions) -> bool {
    extensions.get::<OriginalUri>().is_some()
        || extensions.get::<MatchedPath>().is_some()
        || extensions.get::<NestedPath>().is_some()
}

/// Returns whether `nest` has removed a doubled slash along with its prefix.
///
/// It turns `/api//a` into `/a`, which is not the path that outer middleware has seen.
pub(crate) fn has_lost_a_slash<B>(request: &Request<B>) -> bool {
    let doubled = |uri: &Uri| {
        uri.path()
            .as_bytes()
            .windows(2)
            .filter(|pair| pair == b"//")
            .count()
    };
    let original = request.extensions().get::<OriginalUri>();
    request.extensions().get::<NestedPath>().is_some()
        && original.is_some_and(|original| doubled(original) > doubled(request.uri()))
}

/// Returns whether a router has matched a route for `request`, and not only stripped a prefix.
pub(super) fn was_routed<B>(request: &Request<B>) -> bool {
    let Some(matched) = request.extensions().get::<MatchedPath>() else {
        return false;
    };
    // `nest_service` has routes of its own for the bare prefix.
    let nested = request.extensions().get::<NestedPath>();
    nested.is_none() || matched.as_str().trim_end_matches('/') != pattern(request.extensions())
}

/// Removes the batch route's `MatchedPath` and path parameters, so that calls are routed afresh.
/// The next router then sees only the captures of the prefix, and its `MatchedPath` starts with the
/// pattern of the prefix.
pub(crate) fn unroute(extensions: &mut Extensions) -> Result<(), Refusal> {
    static NO_CAPTURES: LazyLock<Extensions> =
        LazyLock::new(|| state(router().route("/", echo()), "/"));

    if !pattern(extensions).is_empty() {
        let path = routed_prefix(extensions)? + "/any";
        let nesting = router().nest_service(pattern(extensions), echo());
        extensions.remove::<MatchedPath>();
        extensions.extend(state(nesting, &path));
        return Ok(());
    }
    let matched = extensions.remove::<MatchedPath>();
    // `nest_service` keeps its pattern in a private extension instead. Only matching a normal route
    // removes that.
    if matched.is_none() {
        *extensions = route(router().route("/", echo()), "/", mem::take(extensions));
        extensions.remove::<MatchedPath>();
    }
    if matched.is_none_or(|matched| matched.as_str().contains('{')) {
        extensions.extend(NO_CAPTURES.clone());
    }
    Ok(())
}

/// Returns the `MatchedPath` that `nest` gives the route `/`. For every other route, it is the
/// pattern of the prefix followed by the pattern of the route.
pub(crate) fn nested_root(extensions: &Extensions) -> Option<MatchedPath> {
    let nested = extensions.get::<NestedPath>()?.as_str();
    let path = fill(nested, |_| "any".to_owned());
    route(router().route(nested, echo()), &path, Extensions::new()).remove()
}

/// Returns the pattern of the prefix that `nest` has stripped, without a trailing slash.
fn pattern(extensions: &Extensions) -> &str {
    let nested = extensions.get::<NestedPath>();
    nested.map_or("", |nested| nested.as_str().trim_end_matches('/'))
}

/// Returns the captures of the prefix that `nest` has stripped. It has none if a value is not UTF-8.
pub(crate) fn nested_captures(extensions: &mut Extensions) -> Result<Option<Nested>, Refusal> {
    if !pattern(extensions).contains('{') {
        return Ok(None);
    }
    let Some(all) = captures::read(extensions) else {
        return Ok(None);
    };
    let matched = extensions.get().map(MatchedPath::as_str);
    match captures::of_nested(pattern(extensions), matched, &all) {
        Some(nested) => Ok(Some(nested)),
        None => Err(Refusal::internal(
            "the captures of the endpoint's prefix cannot be distinguished from those of \
             another route, so the server has to move `with_batch` to the outermost \
             router",
        )),
    }
}

/// Builds a prefix from which a router captures the same values as it did for this request.
fn routed_prefix(extensions: &mut Extensions) -> Result<String, Refusal> {
    let nested = nested_captures(extensions)?;
    let mut values = nested.into_iter().flat_map(|nested| nested.of_prefix);
    // A capture that was not valid UTF-8 must be invalid again.
    let next = |_: &str| match values.next() {
        Some((_, value)) => form::encode(value.as_bytes()).to_string(),
        None => "%FF".to_owned(),
    };
    Ok(fill(pattern(extensions), next))
}

/// Returns the prefix that the client wrote before the envelope's `path`, if `nest` has stripped
/// one. A layer may have rewritten the path since, so the prefix is used only to resolve the calls'
/// targets, and never for captures.
fn stripped(extensions: &mut Extensions, path: &str) -> Result<String, Refusal> {
    if pattern(extensions).is_empty() {
        return Ok(String::new());
    }
    let original = extensions.get::<OriginalUri>().map_or("", |uri| uri.path());
    let (original, path) = (original.trim_end_matches('/'), path.trim_end_matches('/'));
    match original.strip_suffix(path) {
        Some(prefix) => Ok(prefix.trim_end_matches('/').to_owned()),
        None => routed_prefix(extensions),
    }
}

pub(super) fn router() -> Router {
    Router::new().without_v07_checks()
}

/// Returns a handler that responds with the request's extensions.
pub(super) fn echo() -> MethodRouter {
    any(async |request: Request<Body>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        response
    })
}

/// Returns the private routing state that `router` gives a request for `path`.
fn state(router: Router, path: &str) -> Extensions {
    let mut state = route(router, path, Extensions::new());
    state.remove::<OriginalUri>();
    state.remove::<MatchedPath>();
    state.remove::<NestedPath>();
    state
}

/// Routes a request for `path` with these `extensions`, and returns the extensions that its handler
/// sees. The routes of `router` must be [`echo`].
pub(super) fn route(router: Router, path: &str, extensions: Extensions) -> Extensions {
    let response = respond_now(router, &Method::GET, path, extensions);
    response.map_or_else(Extensions::new, |response| {
        response.into_parts().0.extensions
    })
}

/// Sends an empty request to a `router` whose handlers never wait.
pub(crate) fn respond_now(
    mut router: Router,
    method: &Method,
    path: &str,
    extensions: Extensions,
) -> Option<Response<Body>> {
    let request = Request::builder().method(method).uri(path);
    let mut request = request.body(Body::empty()).ok()?;
    *request.extensions_mut() = extensions;
    router.call(request).now_or_never()?.ok()
}
