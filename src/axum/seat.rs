//! The services that `with_batch` puts on a router's routes.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::routing::future::RouteFuture;
use http::{Extensions, Request, Response, Uri};
use tower_service::Service;

use super::app::{App, NestedRoot};
use super::future::BatchRouterFuture;
use crate::Batch;
use crate::body::RequestBody;
use crate::dispatch::Inner;
use crate::request::{Mount, Seam};
use crate::seam::{self, routing};

/// Serves the batches that come to a route, and hands all other requests to `otherwise`.
#[derive(Clone)]
pub(super) struct Seat<S> {
    pub(super) batch: Batch<App>,
    pub(super) seam: Seam,
    pub(super) otherwise: S,
}

impl<S> Seat<S> {
    /// The same seat, before another service.
    pub(super) fn before<T>(&self, otherwise: T) -> Seat<T> {
        Seat {
            batch: self.batch.clone(),
            seam: self.seam,
            otherwise,
        }
    }
}

impl<S> Service<Request<Body>> for Seat<S>
where
    S: Service<Request<Body>, Future = RouteFuture<Infallible>>,
    S: Inner<Body, Body> + Service<Request<RequestBody<Body>>, Error = Infallible>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BatchRouterFuture;

    /// axum's routes and routers are always ready.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Some(mut found) = self.batch.recognise(&request) else {
            return BatchRouterFuture::passed(self.otherwise.call(request));
        };
        found.has_masked_capture = routing::has_masked_capture(request.extensions_mut());
        let otherwise = self.otherwise.clone();
        BatchRouterFuture::intercepted(self.batch.intercept(found, self.seam, request, otherwise))
    }
}

/// The seam of an envelope that came by a route, which its calls did not.
pub(super) fn enter(extensions: &mut Extensions, envelope: &Uri) -> Mount {
    routing::unroute(extensions);
    seam::enter(extensions, envelope)
}

/// The same, for an app that has the route `/`.
pub(super) fn enter_with_root(extensions: &mut Extensions, envelope: &Uri) -> Mount {
    if let Some(matched) = routing::nested_root(extensions) {
        extensions.insert(NestedRoot(matched));
    }
    enter(extensions, envelope)
}
