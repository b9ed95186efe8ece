//! A router inside the layer, as one service.

use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::routing::future::RouteFuture;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::app::{App, response_body};
use crate::future::{Kind, KindProj};
use crate::{Batch, BatchLayer};

/// An axum router inside a [`BatchLayer`], with axum's own body types.
///
/// Made by [`RouterExt::into_batch_service`](crate::RouterExt::into_batch_service).
#[derive(Clone, Debug)]
pub struct BatchRouter(Batch<App>);

impl BatchRouter {
    pub(super) fn new(router: Router, layer: &BatchLayer) -> Self {
        // Without `with_state`, a router builds its layers anew for each call, limits included.
        Self(layer.layer(App(router.with_state(()))))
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
        // Other requests keep their bodies unwrapped, which spares them several moves.
        let kind = match self.0.recognise(&request) {
            None => Kind::Passed {
                future: self.0.get_mut().0.call(request),
            },
            Some(found) => Kind::Intercepted {
                future: self.0.intercept(found, request, self.0.get_ref().clone()),
            },
        };
        BatchRouterFuture { kind }
    }
}

pin_project! {
    /// The response future of [`BatchRouter`].
    #[must_use = "futures do nothing unless polled"]
    pub struct BatchRouterFuture {
        #[pin]
        kind: Kind<RouteFuture<Infallible>, Body, Infallible>,
    }
}

impl Future for BatchRouterFuture {
    type Output = Result<Response<Body>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().kind.project() {
            KindProj::Passed { future } => future.poll(cx),
            KindProj::Intercepted { future } => future
                .as_mut()
                .poll(cx)
                .map_ok(|response| response.map(response_body)),
        }
    }
}

impl fmt::Debug for BatchRouterFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchRouterFuture").finish_non_exhaustive()
    }
}
