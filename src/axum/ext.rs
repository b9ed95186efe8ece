//! The extension trait that adds batching to a `Router`.

use axum::Router;

use super::routes;
use super::service::BatchRouter;
use crate::BatchLayer;

/// Adds batching to an axum [`Router`].
pub trait RouterExt: sealed::Sealed + Sized {
    /// Adds a route for each endpoint of `layer`. The calls of a batch go to a clone of the router
    /// as it is now.
    ///
    /// Call this method last, on the outermost router: after the routes, the fallbacks and
    /// `with_state`. Middleware that is added before it sees each call, and middleware that is added
    /// after it sees only the envelope. The result is still an ordinary `Router`, so you can nest
    /// and merge it. See the [manual](crate::manual::axum) for details.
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

    /// Like [`with_batch`](Self::with_batch), but returns a service instead of a router.
    ///
    /// The service looks at each request before the router does, so it adds no routes.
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
        routes::add_endpoints(sealed::HasState::into_router(self), layer)
    }

    fn into_batch_service(self, layer: BatchLayer) -> BatchRouter
    where
        Self: sealed::HasState,
    {
        BatchRouter::new(sealed::HasState::into_router(self), layer)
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
