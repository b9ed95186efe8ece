//! Tells what routes a router has, without running any of its layers or handlers.

use axum::extract::MatchedPath;
use axum::routing::{Route, any};
use axum::{Extension, Router};
use http::header::ALLOW;
use http::{Method, StatusCode};
use tower_layer::layer_fn;

use crate::envelope::AppRoutes;
use crate::framework::routing::respond_now;

/// A clone of a router in which each route only reports that it was chosen.
#[derive(Clone, Debug)]
pub(super) struct Probe(Router);

/// The part of a route that would serve a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Target {
    Handler,
    /// The route lacks the method, so axum returns 405.
    Default405,
    /// The route lacks the method, and the app has a fallback of its own for that.
    Custom405,
}

/// Marks a response as that of a route, and not of the router's fallback.
#[derive(Clone)]
struct Matched(Option<MatchedPath>);

impl Probe {
    pub(super) fn of(router: &Router) -> Self {
        if !router.has_routes() {
            return Self(Router::new());
        }
        let report = |status| async move |path| (status, Extension(Matched(path)));
        let probe = router
            .clone()
            .route_layer(layer_fn(move |_: Route| any(report(StatusCode::OK))))
            .method_not_allowed_fallback(report(StatusCode::METHOD_NOT_ALLOWED));
        Self(probe.reset_fallback().with_state(()))
    }

    /// Returns the pattern of the route that matches `path`, and the part of it that would serve the
    /// request. A nested service has no pattern.
    pub(super) fn find(&self, method: &Method, path: &str) -> Option<(Option<String>, Target)> {
        let response = respond_now(self.0.clone(), method, path, Default::default())?;
        let Matched(matched) = response.extensions().get()?;
        let target = if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            Target::Default405
        } else if response.headers().contains_key(ALLOW) {
            Target::Custom405
        } else {
            Target::Handler
        };
        Some((
            matched.as_ref().map(|path| path.as_str().to_owned()),
            target,
        ))
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        self.find(&Method::POST, path).is_some()
    }

    /// Returns the routes' patterns, or `None` if they cannot be read.
    ///
    /// axum lists them only in its `Debug` output, so they serve only as hints for which paths to
    /// probe. If one is missed, that route keeps all its requests and serves no batches.
    pub(super) fn patterns(&self) -> Option<Vec<String>> {
        let shown = format!("{:?}", self.0);
        let (routes, _) = shown.split_once("fallback_router:")?;
        let (_, paths) = routes.split_once("paths: {")?;
        let pattern = |quoted: &str| unescape(quoted.rsplit_once('"')?.0);
        let patterns: Vec<_> = paths
            .split("): \"")
            .skip(1)
            .map(pattern)
            .collect::<Option<_>>()?;
        (patterns.is_empty() != self.0.has_routes()).then_some(patterns)
    }
}

/// Undoes the escapes in the `Debug` output of a path.
fn unescape(mut shown: &str) -> Option<String> {
    let mut text = String::new();
    while let Some((before, escape)) = shown.split_once('\\') {
        text += before;
        if let Some(unicode) = escape.strip_prefix("u{") {
            let code;
            (code, shown) = unicode.split_once('}')?;
            text.push(char::from_u32(u32::from_str_radix(code, 16).ok()?)?);
        } else {
            let escaped;
            (escaped, shown) = escape.split_at_checked(1)?;
            text += escaped;
        }
    }
    Some(text + shown)
}

impl AppRoutes for Probe {
    fn serves(&self, method: &Method, path: &str) -> bool {
        matches!(self.find(method, path), Some((_, Target::Handler)))
    }
}

/// A clone of a router in which each route responds with the service that it had.
pub(super) struct RouteFinder(Router);

impl RouteFinder {
    /// The `router` must have a route.
    pub(super) fn of(router: &Router) -> Self {
        let report = layer_fn(|route: Route| any(async move || Extension(route)));
        Self(router.clone().route_layer(report).reset_fallback())
    }

    /// Returns the service, with its layers, to which the router would hand a request.
    pub(super) fn find(&self, method: &Method, path: &str) -> Option<Route> {
        let mut response = respond_now(self.0.clone(), method, path, Default::default())?;
        response.extensions_mut().remove()
    }
}

/// Each test names something that axum does not promise, and that the probe relies on.
#[cfg(test)]
mod tests {
    use axum::routing::get;

    use super::*;

    fn app() -> Router {
        Router::new().route("/a/{id}", get(""))
    }

    #[test]
    fn axum_lists_a_routers_patterns_in_its_debug_output() {
        let app = app().route("/\"cafe\u{301}\"", get(""));

        let mut patterns = Probe::of(&app).patterns().unwrap();

        patterns.sort();
        assert_eq!(patterns, ["/\"cafe\u{301}\"", "/a/{id}"]);
    }

    #[test]
    fn axum_replaces_a_default_405_service_even_if_it_has_layers() {
        let pattern = "/a/{id}".to_owned();

        let target = Probe::of(&app()).find(&Method::POST, "/a/1");

        assert_eq!(target, Some((Some(pattern), Target::Default405)));
    }

    #[test]
    fn axum_adds_allow_only_for_a_method_that_the_route_lacks() {
        let probe = Probe::of(&app().method_not_allowed_fallback(""));

        assert_eq!(probe.find(&Method::GET, "/a/1").unwrap().1, Target::Handler);
        assert_eq!(
            probe.find(&Method::POST, "/a/1").unwrap().1,
            Target::Custom405
        );
    }

    #[test]
    fn axum_wraps_a_routes_405_service_in_route_layer() {
        assert!(
            RouteFinder::of(&app())
                .find(&Method::POST, "/a/1")
                .is_some()
        );
    }
}
