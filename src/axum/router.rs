use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::routing::future::RouteFuture;
use futures_util::future::{MapOk, TryFutureExt};
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use crate::{Batch, BatchLayer, RequestBody, ResponseBody, ResponseFuture};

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
}

impl<S> RouterExt for Router<S> {
    fn with_batch(self, layer: BatchLayer) -> Router
    where
        Self: sealed::HasState,
    {
        // Without `with_state`, a router builds its layers anew for each call, limits included.
        let app = App(sealed::HasState::into_router(self).with_state(()));
        Router::new().fallback_service(Batched(layer.layer(app)))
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

/// With [`Batched`], this hands axum its own body type, which it would otherwise box again.
#[derive(Clone)]
struct App(Router);

impl Service<Request<RequestBody<Body>>> for App {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = RouteFuture<Infallible>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Service::<Request<Body>>::poll_ready(&mut self.0, cx)
    }

    fn call(&mut self, request: Request<RequestBody<Body>>) -> Self::Future {
        self.0.call(request.map(RequestBody::into_axum))
    }
}

#[derive(Clone)]
struct Batched(Batch<App>);

impl Service<Request<Body>> for Batched {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = MapOk<
        ResponseFuture<RouteFuture<Infallible>, Body, Infallible>,
        fn(Response<ResponseBody<Body>>) -> Response<Body>,
    >;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.0
            .call(request)
            .map_ok(|response| response.map(ResponseBody::into_axum))
    }
}
