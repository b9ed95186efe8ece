//! The methods that a router gains.

use axum::Router;

use super::service::BatchRouter;
use crate::BatchLayer;

/// Adds batching to an axum [`Router`].
pub trait RouterExt: sealed::Sealed + Sized {
    /// Wraps the whole router in `layer`.
    ///
    /// Call it after `with_state` and after the last route. Layers added before it see each
    /// call, and layers added after it see the envelope. The result can be nested.
    ///
    /// ```
    /// use axum::{Router, extract::State, routing::get};
    /// use tower_http_batch::{BatchLayer, RouterExt};
    ///
    /// let app: Router = Router::new()
    ///     .route("/name", get(|State(name): State<&'static str>| async move { name }))
    ///     .with_state("shop")
    ///     .with_batch(BatchLayer::new());
    /// ```
    ///
    /// A router that still needs its state cannot serve calls, so this does not compile:
    ///
    /// ```compile_fail,E0277
    /// # use tower_http_batch::{BatchLayer, RouterExt};
    /// axum::Router::<String>::new().with_batch(BatchLayer::new());
    /// ```
    fn with_batch(self, layer: BatchLayer) -> Router
    where
        Self: sealed::HasState;

    /// Like [`with_batch`](Self::with_batch), but gives a service and not a router.
    ///
    /// A router can hold another only as its fallback, so under `with_batch` every request is
    /// routed twice. This spares that, where nothing is to be nested or layered on afterwards.
    ///
    /// ```no_run
    /// use axum::{Router, ServiceExt, routing::get};
    /// use tower_http_batch::{BatchLayer, RouterExt};
    ///
    /// # async fn serve(listener: tokio::net::TcpListener) -> std::io::Result<()> {
    /// let app = Router::new()
    ///     .route("/hello", get(|| async { "Hello" }))
    ///     .into_batch_service(BatchLayer::new());
    /// axum::serve(listener, app.into_make_service()).await
    /// # }
    /// ```
    fn into_batch_service(self, layer: BatchLayer) -> BatchRouter
    where
        Self: sealed::HasState;
}

impl<S> RouterExt for Router<S> {
    fn with_batch(self, layer: BatchLayer) -> Router
    where
        Self: sealed::HasState,
    {
        // Routes of the app's in this router would be quicker to reach. But under `nest` they
        // would give a request sent alone another `MatchedPath` than a call.
        Router::new().fallback_service(self.into_batch_service(layer))
    }

    fn into_batch_service(self, layer: BatchLayer) -> BatchRouter
    where
        Self: sealed::HasState,
    {
        BatchRouter::new(sealed::HasState::into_router(self), &layer)
    }
}

mod sealed {
    use axum::Router;

    pub trait Sealed {}

    impl<S> Sealed for Router<S> {}

    #[diagnostic::on_unimplemented(
        message = "`{Self}` still needs its state",
        label = "call `.with_state(state)` before `.with_batch(layer)`"
    )]
    pub trait HasState {
        fn into_router(self) -> Router;
    }

    impl HasState for Router {
        fn into_router(self) -> Router {
            self
        }
    }
}
