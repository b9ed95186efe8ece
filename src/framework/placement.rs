//! Logs an error if the layer was added with `Router::layer`, where calls cannot reach other
//! routes.
//!
//! `Router::layer` does not tell a layer which route it wraps. It wraps a fallback router, which is
//! a correct placement, in the same way as a route. The only difference is how many services it
//! creates. One layer around two such routers also looks wrong, so this check only logs and never
//! rejects.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use http::Request;
use tracing::Level;

const REPORT: &str = "BatchLayer was added with `layer` or `route_layer`, which wrap each route separately, so \
     the calls of a batch cannot reach the app's routes. Use \
     `app.with_batch(BatchLayer::new())` from `tower_http_batch::RouterExt` instead";

/// How many services axum creates for a router's fallback. The last of them serves no path.
const FOR_A_FALLBACK: usize = 3;

/// How many extra clones of a layer axum holds while it creates a service.
const IN_USE: usize = 3;

/// Counts the services that one layer has created around axum's routes.
#[derive(Debug, Default)]
pub(crate) struct LayerUses {
    made: AtomicUsize,
    alive: AtomicUsize,
    /// Whether more services have been alive at once than a fallback needs.
    is_on_many_routes: AtomicBool,
    is_reported: AtomicBool,
}

impl LayerUses {
    /// Counts the service if `S` is an axum `Route`. The type name also reveals a `Route` inside
    /// other layers.
    pub(crate) fn add<S>(self: &Arc<Self>) -> Option<Arc<MisuseCheck>> {
        if !std::any::type_name::<S>().contains("axum::routing::route::Route") {
            return None;
        }
        // This is recorded now, because the router may be gone when a request arrives.
        if self.alive.fetch_add(1, Relaxed) >= FOR_A_FALLBACK {
            self.is_on_many_routes.store(true, Relaxed);
        }
        Some(Arc::new(MisuseCheck {
            number: self.made.fetch_add(1, Relaxed) + 1,
            holders: Arc::strong_count(self),
            all: Arc::clone(self),
        }))
    }
}

/// The check of one service that wraps an axum `Route`. The service's clones share it.
#[derive(Debug)]
pub(crate) struct MisuseCheck {
    all: Arc<LayerUses>,
    number: usize,
    /// How many clones of the layer, and services made from it, existed before this service.
    holders: usize,
}

impl MisuseCheck {
    /// Logs an error if this request shows that the layer is on a single route.
    pub(crate) fn check<B>(&self, request: &Request<B>, is_at_endpoint: impl FnOnce() -> bool) {
        if self.all.is_reported.load(Relaxed) {
            return;
        }
        let is_wrong = if self.all.is_on_many_routes.load(Relaxed) {
            true
        } else if is_at_endpoint() {
            // A layer on the route of its own endpoint may be intended.
            self.is_one_of_many_handlers()
        } else {
            was_routed(request)
        };
        if !is_wrong || self.all.is_reported.swap(true, Relaxed) {
            return;
        }
        if tracing::enabled!(Level::ERROR) {
            tracing::error!("{REPORT}");
        } else {
            eprintln!("error: {REPORT}");
        }
    }

    /// Detects a layer on a router that has no state yet. Such a router keeps a clone of the layer
    /// for each handler, and creates a service only for the current request.
    fn is_one_of_many_handlers(&self) -> bool {
        self.number == self.all.made.load(Relaxed) && self.holders > FOR_A_FALLBACK + IN_USE
    }
}

impl Drop for MisuseCheck {
    fn drop(&mut self) {
        self.all.alive.fetch_sub(1, Relaxed);
    }
}

#[cfg(feature = "axum")]
use super::routing::was_routed;

#[cfg(not(feature = "axum"))]
fn was_routed<B>(_: &Request<B>) -> bool {
    false
}

/// Each test checks a behaviour that the misuse check relies on and that axum does not promise.
#[cfg(all(test, feature = "axum"))]
mod tests {
    use axum::Router;
    use axum::routing::Route;
    use tower_layer::layer_fn;

    use super::*;

    #[test]
    fn axum_names_its_route_type_as_expected() {
        assert!(Arc::<LayerUses>::default().add::<Route>().is_some());
    }

    #[test]
    fn axum_applies_a_layer_three_times_to_a_fallback() {
        let applied = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&applied);
        let layer = layer_fn(move |route: Route| {
            counter.fetch_add(1, Relaxed);
            route
        });

        let _: Router = Router::new().fallback_service(Router::new()).layer(layer);

        assert_eq!(applied.load(Relaxed), FOR_A_FALLBACK);
    }
}
