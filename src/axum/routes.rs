//! Adds the routes of a layer's endpoints to a router.
//!
//! Two rules keep outer middleware in control:
//!
//! - An envelope is served only from a route. A fallback would be skipped by an outer `route_layer`
//!   and replaced by a later `fallback`, and outer layers would see no `MatchedPath`.
//! - A request that is not a batch goes to the route that axum chose for it, or to the fallback.
//!   It is never routed to the app's routes a second time, which could choose another route.

use axum::Router;
use axum::routing::any_service;
use tower_layer::Layer;

use super::app::App;
use super::endpoint::{self, EndpointService};
use super::fallback::Fallback;
use super::pattern::{Pattern, add_route};
use super::probe::Probe;
use super::shared;
use crate::BatchLayer;
use crate::framework::assumptions;
use crate::request::PrepareExtensions;

/// Returns `router` with the endpoints of `layer`, whose calls go to a clone of `router`.
pub(super) fn add_endpoints(router: Router, layer: BatchLayer) -> Router {
    add_endpoints_with(router, layer, Probe::patterns)
}

fn add_endpoints_with(
    router: Router,
    layer: BatchLayer,
    list_routes: fn(&Probe) -> Option<Vec<String>>,
) -> Router {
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
    let routes = list_routes(&probe).unwrap_or_else(|| {
        tracing::warn!(
            "the routes cannot be listed in this version of axum, so a route that matches only some \
             of a batch endpoint's paths keeps all its requests, and serves no batches"
        );
        Vec::new()
    });
    let mut overlaps = shared::overlaps(&probe, &patterns, &routes);
    let mut layer = layer.with_exact_paths();
    if !overlaps.is_empty() {
        layer = layer.with_app_routes(probe);
    }
    let service = EndpointService {
        batch: layer.layer(app),
        prepare,
        otherwise: Fallback::of(&router),
    };

    if !overlaps.is_empty() {
        // An endpoint's own route takes precedence over some of the app's routes.
        let complete = Probe::of(&add_own_routes(router.clone(), &patterns, &service));
        overlaps.retain(|overlap| overlap.remains_in(&complete));
    }
    if !overlaps.is_empty() {
        router = shared::share_routes(router, &overlaps, &service);
    }
    add_own_routes(router, &patterns, &service)
}

/// Adds a route for each of the `patterns` that no route covers.
fn add_own_routes(
    mut router: Router,
    patterns: &[Pattern],
    service: &EndpointService<Fallback>,
) -> Router {
    for pattern in patterns {
        // Endpoints may overlap each other, and one route then serves them all.
        if !Probe::of(&router).matches(&pattern.widest()) {
            router = add_route(router, &pattern.route, any_service(service.clone()));
        }
    }
    router
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use axum::routing::any;
    use http::{Request, StatusCode};
    use tower::ServiceExt;
    use tower::util::MapRequestLayer;

    use super::*;

    #[tokio::test]
    async fn if_the_routes_cannot_be_listed_only_those_that_cover_an_endpoint_are_shared() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap());
        let _default = tracing::subscriber::set_default(subscriber.finish());
        let add = |app: Router, route| app.route(route, any(StatusCode::ACCEPTED));
        let app = ["/batch", "/batch/drive/v3", "/{lang}/{page}"]
            .into_iter()
            .fold(Router::new(), add);
        let strip = MapRequestLayer::new(|mut request: Request<Body>| {
            *request.uri_mut() = request.uri().path().replace("/en", "").parse().unwrap();
            request
        });

        let app = add_endpoints_with(app, BatchLayer::new(), |_| None).layer(strip);

        for (path, expected) in [
            ("/batch", 200),
            ("/batch/a/b", 200),
            ("/batch/drive/v3", 202),
            ("/en/batch", 202),
        ] {
            let request = Request::post(path).header("content-type", "multipart/mixed; boundary=b");
            let request = request.body(Body::from("--b\n\nGET /a\n--b--")).unwrap();
            assert_eq!(
                app.clone().oneshot(request).await.unwrap().status(),
                expected,
                "{path}"
            );
        }
        assert!(
            std::fs::read_to_string(log.path())
                .unwrap()
                .contains("cannot be listed")
        );
    }
}
