//! Reports a layer that axum has put on single routes, where it cannot reach the others.
//!
//! `Router::layer` tells a layer no path, and wraps a router that is held as a fallback, which is a
//! right placement, in the same way. What tells the two apart is how many services it makes. One
//! layer around two such routers looks wrong too, so this only reports and never refuses.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use http::Request;
use tracing::Level;

const REPORT: &str = "BatchLayer was added with `layer` or `route_layer`, which wrap each route \
    on its own, so the calls of a batch cannot reach the app's routes. Use \
    `app.with_batch(BatchLayer::new())` from `tower_http_batch::RouterExt` instead";

/// How many services axum makes for a router's fallback. The last of them serves no path.
const FOR_A_FALLBACK: usize = 3;

/// How many more clones of a layer axum holds while it makes a service.
const IN_USE: usize = 3;

/// The services that one layer has made around axum's routes.
#[derive(Debug, Default)]
pub(crate) struct LayerUses {
    made: AtomicUsize,
    alive: AtomicUsize,
    /// Whether more have been alive at once than a fallback takes.
    is_crowded: AtomicBool,
    is_reported: AtomicBool,
}

impl LayerUses {
    /// Counts the service if `S` is an axum `Route`. Its type name shows one under other layers too.
    pub(crate) fn add<S>(self: &Arc<Self>) -> Option<Arc<MisuseCheck>> {
        if !std::any::type_name::<S>().contains("axum::routing::route::Route") {
            return None;
        }
        // The router may be gone by the time that a request is looked at.
        if self.alive.fetch_add(1, Relaxed) >= FOR_A_FALLBACK {
            self.is_crowded.store(true, Relaxed);
        }
        Some(Arc::new(MisuseCheck {
            number: self.made.fetch_add(1, Relaxed) + 1,
            holders: Arc::strong_count(self),
            all: Arc::clone(self),
        }))
    }
}

/// One of those services, with its clones.
#[derive(Debug)]
pub(crate) struct MisuseCheck {
    all: Arc<LayerUses>,
    number: usize,
    /// How many clones of the layer and services of it there were before this one.
    holders: usize,
}

impl MisuseCheck {
    /// Looks at a request that has come to the service.
    pub(crate) fn check<B>(&self, request: &Request<B>, is_at_endpoint: impl FnOnce() -> bool) {
        if self.all.is_reported.load(Relaxed) {
            return;
        }
        let is_wrong = if self.all.is_crowded.load(Relaxed) {
            true
        } else if is_at_endpoint() {
            // A layer on the route of its own endpoint may be meant.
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

    /// A router that has no state yet keeps a clone of the layer for each handler, and makes a
    /// service only for the request that has just come.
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

/// Each test names something that axum does not promise, and that the report relies on.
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
