//! Serves batches on those of the app's routes that overlap an endpoint.
//!
//! axum can put a layer only on all routes, and does not tell the layer which route it wraps. So
//! every route gets a [`MaybeShared`], and a request at start-up turns on those that overlap. The
//! others serve no batches, even if an outer layer rewrites a request's path after routing.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::routing::{MethodRouter, Route};
use http::{Extensions, Method, Request, Response};
use tower_layer::layer_fn;
use tower_service::Service;

use super::endpoint::EndpointService;
use super::fallback::Fallback;
use super::future::BatchRouterFuture;
use super::pattern::{Pattern, add_route};
use super::probe::{Probe, RouteFinder, Target};
use crate::framework::routing::respond_now;

/// A request that is for an endpoint, and that one of the app's routes matches.
pub(super) struct Overlap {
    method: Method,
    path: String,
    /// The pattern of the app's route, unless that is a nested service.
    route: Option<String>,
    target: Target,
}

impl Overlap {
    /// Returns whether the request still goes to the same route in `router`.
    pub(super) fn remains_in(&self, router: &Probe) -> bool {
        let found = router.find(&self.method, &self.path);
        found.is_some_and(|(route, _)| route == self.route)
    }
}

/// Finds where the `patterns` of endpoints overlap the app, whose own patterns are `routes`.
pub(super) fn overlaps(app: &Probe, patterns: &[Pattern], routes: &[String]) -> Vec<Overlap> {
    let mut overlaps = Vec::new();
    for pattern in patterns {
        for path in pattern.samples(routes) {
            for method in &pattern.methods {
                if let Some((route, target)) = app.find(method, &path) {
                    overlaps.push(Overlap {
                        method: method.clone(),
                        path: path.clone(),
                        route,
                        target,
                    });
                }
            }
        }
    }
    overlaps
}

/// Returns `app` with `service` in front of the routes that have `overlaps`.
pub(super) fn share_routes(
    app: Router,
    overlaps: &[Overlap],
    service: &EndpointService<Fallback>,
) -> Router {
    let routes = overlaps.iter().map(|overlap| overlap.route.as_deref());
    let routes = BTreeSet::from_iter(routes.map(|route| route.unwrap_or("a nested service")));
    tracing::info!(
        ?routes,
        "a batch endpoint shares these routes with the app, so any request that outer \
         middleware allows on one of them can be a batch"
    );

    let not_allowed = default_405_services(&app, overlaps);
    let endpoints = service.clone();
    let mut router = app.route_layer(layer_fn(move |route| MaybeShared {
        service: endpoints.in_front_of(route),
        is_shared: Arc::default(),
    }));
    for Overlap { method, path, .. } in overlaps {
        let mut extensions = Extensions::new();
        extensions.insert(TurnOn);
        respond_now(router.clone(), method, path, extensions);
    }
    // A later `method_not_allowed_fallback` replaces a route's default 405 service, along with the
    // layers around it. Setting the same service explicitly keeps it, and so keeps the endpoint.
    for (pattern, route) in not_allowed {
        let fallback = MethodRouter::new().fallback_service(service.in_front_of(route));
        router = add_route(router, pattern, fallback);
    }
    router
}

/// Returns the default 405 services that would get an envelope, by their routes' patterns.
fn default_405_services<'a>(app: &Router, overlaps: &'a [Overlap]) -> BTreeMap<&'a str, Route> {
    let finder = RouteFinder::of(app);
    let mut services = BTreeMap::new();
    for overlap in overlaps {
        if let (Some(pattern), Target::Default405) = (&overlap.route, overlap.target) {
            let service = finder.find(&overlap.method, &overlap.path);
            services.extend(service.map(|service| (pattern.as_str(), service)));
        }
    }
    services
}

/// A request extension that tells a [`MaybeShared`] that its route is shared.
#[derive(Clone)]
struct TurnOn;

/// The service in front of one of the app's routes.
#[derive(Clone)]
struct MaybeShared {
    service: EndpointService<Route>,
    is_shared: Arc<AtomicBool>,
}

impl Service<Request<Body>> for MaybeShared {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BatchRouterFuture;

    /// axum's routes are always ready.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if request.extensions().get::<TurnOn>().is_some() {
            self.is_shared.store(true, Relaxed);
            // The request must not reach the app's layers or handlers.
            return BatchRouterFuture::intercepted(Box::pin(std::future::pending()));
        }
        if self.is_shared.load(Relaxed) {
            self.service.call(request)
        } else {
            BatchRouterFuture::passed(self.service.otherwise.call(request))
        }
    }
}
