//! A router inside the layer, as one service.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::app::App;
use super::future::BatchRouterFuture;
use super::probe::Probe;
use crate::{Batch, BatchLayer, framework};

/// An axum router inside a [`BatchLayer`], with axum's own body types.
///
/// Made by [`RouterExt::into_batch_service`](crate::RouterExt::into_batch_service).
#[derive(Clone, Debug)]
pub struct BatchRouter(Batch<App>);

impl BatchRouter {
    pub(super) fn new(router: Router, layer: BatchLayer) -> Self {
        let app = App::new(router);
        Self(layer.with_app_routes(Probe::of(&app.router)).layer(app))
    }
}

impl Service<Request<Body>> for BatchRouter {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BatchRouterFuture;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Some(found) = self.0.recognise(&request) else {
            // The body of a request that is not a batch is not wrapped, which saves several moves.
            return BatchRouterFuture::passed(self.0.get_mut().router.call(request));
        };
        let otherwise = self.0.get_ref().clone();
        BatchRouterFuture::intercepted(self.0.intercept(
            found,
            framework::prepare_extensions,
            request,
            otherwise,
        ))
    }
}
