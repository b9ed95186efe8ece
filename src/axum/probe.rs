//! Tells what routes a router has, without running any of its layers or handlers.

use axum::body::Body;
use axum::extract::MatchedPath;
use axum::routing::{Route, any};
use axum::{Extension, Router};
use futures_util::FutureExt;
use http::header::ALLOW;
use http::{Method, Request, StatusCode};
use tower_layer::layer_fn;
use tower_service::Service;

use crate::envelope::AppRoutes;

#[derive(Clone, Debug)]
pub(super) struct Probe(Router);

/// The route that a request would go to.
pub(super) struct Found {
    /// `None` within a `nest_service`.
    pub(super) pattern: Option<String>,
    pub(super) answer: Answer,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    Handler,
    /// The route does not have the method, and axum says so.
    NotAllowed,
    /// The route does not have the method, and the app has a fallback for that.
    OwnNotAllowed,
}

impl Probe {
    pub(super) fn of(router: &Router) -> Self {
        if !router.has_routes() {
            return Self(Router::new());
        }
        let answer =
            |status| async move |pattern: Option<MatchedPath>| (status, Extension(pattern));
        let probe = router
            .clone()
            .route_layer(layer_fn(move |_: Route| any(answer(StatusCode::OK))))
            .method_not_allowed_fallback(answer(StatusCode::METHOD_NOT_ALLOWED));
        Self(probe.reset_fallback().with_state(()))
    }

    pub(super) fn find(&self, method: &Method, path: &str) -> Option<Found> {
        let request = Request::builder().method(method).uri(path);
        let request = request.body(Body::empty()).ok()?;
        let Ok(response) = self.0.clone().call(request).now_or_never()?;
        let pattern = response.extensions().get::<Option<MatchedPath>>()?.as_ref();
        let answer = match response.status() {
            StatusCode::METHOD_NOT_ALLOWED => Answer::NotAllowed,
            _ if response.headers().contains_key(ALLOW) => Answer::OwnNotAllowed,
            _ => Answer::Handler,
        };
        Some(Found {
            pattern: pattern.map(|pattern| pattern.as_str().to_owned()),
            answer,
        })
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        self.find(&Method::POST, path).is_some()
    }

    /// The routes' patterns. axum shows them only in `Debug`, so this is `None` if that has changed.
    pub(super) fn patterns(&self) -> Option<Vec<String>> {
        let shown = format!("{:?}", self.0);
        let (routes, _) = shown.split_once("fallback_router:")?;
        let (_, paths) = routes.split_once("paths: {")?;
        let pattern = |quoted: &str| {
            let (pattern, _) = quoted.rsplit_once('"')?;
            Some(pattern.replace("\\\"", "\"").replace("\\\\", "\\"))
        };
        let patterns: Vec<_> = paths
            .split("): \"")
            .skip(1)
            .map(pattern)
            .collect::<Option<_>>()?;
        (patterns.is_empty() != self.0.has_routes()).then_some(patterns)
    }
}

impl AppRoutes for Probe {
    fn serves(&self, method: &Method, path: &str) -> bool {
        let found = self.find(method, path);
        found.is_some_and(|found| found.answer == Answer::Handler)
    }
}
