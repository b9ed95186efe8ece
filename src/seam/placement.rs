//! Reports a layer that axum has put on single routes, where it cannot reach the others.
//!
//! `Router::layer` tells a layer no path, and wraps a router that is held as a fallback, which is
//! a right placement, in the same way. Only an ordinary request that has been routed tells the two
//! apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::Request;
use tracing::Level;

const WARNING: &str = "BatchLayer was added with `layer` or `route_layer`, which wrap each route \
    on its own, so the calls of a batch cannot reach the app's routes. Use \
    `app.with_batch(BatchLayer::new())` from `tower_http_batch::RouterExt` instead";

/// Whether the warning has been given. All services of one layer share it.
#[derive(Clone, Debug, Default)]
pub(crate) struct PlacementWarning(Arc<AtomicBool>);

impl PlacementWarning {
    /// The warning to give if `S` proves to be a single route. Its type name shows an axum
    /// `Route` under other layers too.
    pub(crate) fn if_suspect<S>(&self) -> Option<Self> {
        let is_route = std::any::type_name::<S>().contains("axum::routing::route::Route");
        is_route.then(|| self.clone())
    }

    /// Looks at a request that is no batch. A layer on the route of its own endpoint may be meant.
    pub(crate) fn check<B>(&self, request: &Request<B>, is_at_endpoint: impl FnOnce() -> bool) {
        if self.0.load(Relaxed) || !was_routed(request) || is_at_endpoint() {
            return;
        }
        if self.0.swap(true, Relaxed) {
            return;
        }
        if cfg!(debug_assertions) && !tracing::enabled!(Level::WARN) {
            eprintln!("warning: {WARNING}");
        } else {
            tracing::warn!("{WARNING}");
        }
    }
}

#[cfg(feature = "axum")]
use super::routing::was_routed;

#[cfg(not(feature = "axum"))]
fn was_routed<B>(_: &Request<B>) -> bool {
    false
}
