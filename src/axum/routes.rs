//! Gives a router's endpoints their routes.
//!
//! An envelope is served only from a route. A fallback would be skipped by an outer `route_layer`
//! and replaced by a later `fallback`, and would show outer layers no `MatchedPath`.
//!
//! Where the app has a route at an endpoint's path, the seat shares that route, so that the app's
//! requests keep their labels. Elsewhere the endpoint gets a route of its own.

use axum::Router;
use axum::routing::{MethodFilter, MethodRouter, Route, any_service, on_service};
use http::Method;
use tower_layer::{Layer, layer_fn};

use super::app::App;
use super::onward::{Onward, ToRoute};
use super::pattern::Pattern;
use super::probe::{Answer, Probe};
use super::seat::{self, Seat};
use crate::BatchLayer;
use crate::request::Seam;

/// `layer`, told of the app's routes if any are at its endpoints.
pub(super) fn beside(app: &Probe, layer: BatchLayer) -> BatchLayer {
    let patterns = Pattern::all(layer.endpoints());
    let overlaps = app.patterns().is_none_or(|routes| {
        let mut samples = patterns.iter().flat_map(|pattern| pattern.samples(&routes));
        samples.any(|path| app.matches(&path))
    });
    if overlaps {
        layer.beside(app.clone())
    } else {
        layer
    }
}

/// `router` with the endpoints of `layer`, whose calls go to a clone of it.
pub(super) fn add_endpoints(router: Router, layer: BatchLayer) -> Router {
    let mut app = App::new(router);
    let (plain, probe) = (app.router.clone(), Probe::of(&app.router));
    let mut seam: Seam = seat::enter;
    if probe.matches("/") {
        app.heed_nested_root();
        seam = seat::enter_with_root;
    }
    let layer = beside(&probe, layer);
    let patterns = Pattern::all(layer.endpoints());
    let seat = Seat {
        batch: layer.layer(app),
        seam,
        otherwise: Onward::to_fallback(&plain),
    };
    let mut router = plain.clone();
    if layer.endpoints().app_routes.is_some() {
        router = share_routes(&plain, &probe, &patterns, &seat);
    }
    for pattern in patterns {
        // Endpoints may overlap each other, and each seat serves them all.
        if !Probe::of(&router).matches(&pattern.widest()) {
            router = add_route(router, &pattern.route, any_service(seat.clone()));
        }
    }
    router
}

/// Puts the seat before each of the app's routes, as axum cannot put a layer on just some.
///
/// axum adds `Allow` to whatever a route answers for a method that it does not have. So where an
/// envelope has such a method, the seat also becomes that route's handler.
fn share_routes(
    plain: &Router,
    probe: &Probe,
    patterns: &[Pattern],
    seat: &Seat<Onward>,
) -> Router {
    let as_handler = seat.before(Onward::to_app(plain));
    let mut handlers: Vec<(String, Option<MethodFilter>)> = Vec::new();
    for (route, method, answer) in met_routes(probe, patterns) {
        let handler = match (answer, MethodFilter::try_from(method)) {
            (Answer::NotAllowed, _) => (route, None),
            (Answer::OwnNotAllowed, Ok(method)) => (route, Some(method)),
            (Answer::OwnNotAllowed, Err(_)) | (Answer::Handler, _) => continue,
        };
        if !handlers.contains(&handler) {
            handlers.push(handler);
        }
    }

    // A method that is added to a route would show in the `Allow` for all others.
    let adds_methods = handlers.iter().any(|(_, method)| method.is_some());
    let unadded = adds_methods.then(|| (probe.clone(), Onward::to_app(plain)));
    let seat = seat.clone();
    let mut router = plain.clone();
    if router.has_routes() {
        router = router.route_layer(layer_fn(move |route: Route| {
            let unadded = unadded.clone();
            seat.before(ToRoute { route, unadded })
        }));
    }
    for (route, method) in handlers {
        let handler = match method {
            None => any_service(as_handler.clone()),
            Some(method) => on_service(method, as_handler.clone()),
        };
        router = add_route(router, &route, handler);
    }
    router
}

/// The app's routes that an envelope's path matches, with its method and what they answer to that.
fn met_routes(app: &Probe, patterns: &[Pattern]) -> Vec<(String, Method, Answer)> {
    let (routes, mut met) = (app.patterns().unwrap_or_default(), Vec::new());
    for pattern in patterns {
        for path in pattern.samples(&routes) {
            met.extend(pattern.methods.iter().filter_map(|method| {
                let found = app.find(method, &path)?;
                Some((found.pattern?, method.clone(), found.answer))
            }));
        }
    }
    met
}

fn add_route(mut router: Router, pattern: &str, handler: MethodRouter) -> Router {
    if pattern.contains("/:") || pattern.contains("/*") {
        router = router.without_v07_checks();
    }
    router.route(pattern, handler)
}
