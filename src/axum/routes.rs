//! Adds the routes of a layer's endpoints to a router.
//!
//! Two rules keep outer middleware in control:
//!
//! - An envelope is served only from a route. A fallback would be skipped by an outer `route_layer`
//!   and replaced by a later `fallback`, and outer layers would see no `MatchedPath`.
//! - A request that is not a batch goes to the route that axum chose for it, or to the fallback.
//!   It is never routed to the app's routes a second time, which could choose another route.

use std::collections::BTreeMap;

use axum::Router;
use axum::routing::{MethodRouter, Route, any_service};
use tower_layer::{Layer, layer_fn};

use super::app::App;
use super::endpoint::{self, EndpointService};
use super::fallback::Fallback;
use super::pattern::Pattern;
use super::probe::{Probe, Target, route_of};
use crate::BatchLayer;
use crate::framework::assumptions;
use crate::request::PrepareExtensions;

/// Returns `router` with the endpoints of `layer`, whose calls go to a clone of `router`.
pub(super) fn add_endpoints(router: Router, layer: BatchLayer) -> Router {
    // This logs an unsupported version of axum at start-up. Each batch then gets the same error.
    let _ = assumptions::check();
    let mut app = App::new(router);
    let mut router = app.router.clone();
    let probe = Probe::of(&router);
    let mut prepare: PrepareExtensions = endpoint::prepare_extensions;
    if probe.matches("/") {
        app.use_nested_root();
        prepare = endpoint::prepare_extensions_with_root;
    }

    let patterns = Pattern::all(layer.endpoints());
    let shares_routes = overlaps(&probe, &patterns);
    let mut layer = layer.with_exact_paths();
    if shares_routes {
        layer = layer.with_app_routes(probe.clone());
    }
    let service = EndpointService {
        batch: layer.layer(app),
        prepare,
        otherwise: Fallback::of(&router),
    };

    if shares_routes {
        router = share_routes(router, &probe, &patterns, &service);
    }
    for pattern in patterns {
        // Endpoints may overlap each other, and one route then serves them all.
        if !Probe::of(&router).matches(&pattern.widest()) {
            router = add_route(router, &pattern.route, any_service(service.clone()));
        }
    }
    router
}

/// Returns whether one of the app's routes may match the path of an endpoint.
fn overlaps(app: &Probe, patterns: &[Pattern]) -> bool {
    app.patterns().is_none_or(|routes| {
        let mut samples = patterns.iter().flat_map(|pattern| pattern.samples(&routes));
        samples.any(|path| app.matches(&path))
    })
}

/// Puts `service` in front of all the app's routes, because axum cannot put a layer on only some.
fn share_routes(
    mut router: Router,
    probe: &Probe,
    patterns: &[Pattern],
    service: &EndpointService<Fallback>,
) -> Router {
    let not_allowed = default_405_services(&router, probe, patterns);
    if router.has_routes() {
        let service = service.clone();
        router = router.route_layer(layer_fn(move |route| service.in_front_of(route)));
    }
    // A later `method_not_allowed_fallback` replaces a route's default 405 service, along with the
    // layers around it. Setting the same service explicitly keeps it, and so keeps the endpoint.
    for (pattern, route) in not_allowed {
        let fallback = MethodRouter::new().fallback_service(service.in_front_of(route));
        router = add_route(router, &pattern, fallback);
    }
    router
}

/// Finds the routes whose default 405 service would get an envelope, and returns those services by
/// their routes' patterns.
fn default_405_services(
    app: &Router,
    probe: &Probe,
    patterns: &[Pattern],
) -> BTreeMap<String, Route> {
    let routes = probe.patterns().unwrap_or_default();
    let mut services = BTreeMap::new();
    for pattern in patterns {
        for path in pattern.samples(&routes) {
            for method in &pattern.methods {
                if let Some(Target::Default405 { pattern }) = probe.find(method, &path) {
                    services.extend(route_of(app, method, &path).map(|route| (pattern, route)));
                }
            }
        }
    }
    services
}

fn add_route(mut router: Router, pattern: &str, handler: MethodRouter) -> Router {
    if pattern.contains("/:") || pattern.contains("/*") {
        router = router.without_v07_checks();
    }
    router.route(pattern, handler)
}
