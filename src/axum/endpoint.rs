//! The service that `with_batch` puts on a router's routes.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::routing::Route;
use axum::routing::future::RouteFuture;
use http::{Extensions, Request, Response, Uri};
use tower_service::Service;

use super::app::{App, NestedRoot};
use super::future::BatchRouterFuture;
use crate::Batch;
use crate::body::RequestBody;
use crate::dispatch::Inner;
use crate::error::Refusal;
use crate::framework::{self, assumptions, routing};
use crate::request::{Mount, PrepareExtensions};

/// Serves the batches that arrive at a route, and hands all other requests to `otherwise`.
#[derive(Clone)]
pub(super) struct EndpointService<S> {
    pub(super) batch: Batch<App>,
    pub(super) prepare: PrepareExtensions,
    pub(super) otherwise: S,
}

impl<S> EndpointService<S> {
    /// Returns a service for the same endpoints that hands other requests to the app's `route`.
    pub(super) fn in_front_of(&self, route: Route) -> EndpointService<Route> {
        EndpointService {
            batch: self.batch.clone(),
            prepare: self.prepare,
            otherwise: route,
        }
    }
}

impl<S> Service<Request<Body>> for EndpointService<S>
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

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        match self.batch.recognise(&request) {
            Some(found) if !routing::has_lost_a_slash(&request) => {
                let otherwise = self.otherwise.clone();
                let future = self
                    .batch
                    .intercept(found, self.prepare, request, otherwise);
                BatchRouterFuture::intercepted(future)
            }
            _ => BatchRouterFuture::passed(self.otherwise.call(request)),
        }
    }
}

/// Removes the batch route's `MatchedPath` and path parameters, so that calls are routed afresh.
pub(super) fn prepare_extensions(
    extensions: &mut Extensions,
    envelope: &Uri,
) -> Result<Mount, Refusal> {
    assumptions::check()?;
    if routing::nested_captures(extensions)?.is_some_and(|nested| nested.is_masked) {
        let message = "the path gives two values to one capture, so the server has to rename one \
                       of them, or move `with_batch` to the outermost router";
        return Err(Refusal::forbidden(message).with_kind("MaskedCapture"));
    }
    routing::unroute(extensions)?;
    framework::prepare_extensions(extensions, envelope)
}

/// Like [`prepare_extensions`], for an app that has the route `/`.
///
/// `nest("/users", ..)` gives that route the path `/users`, and not `/users/`. A call that reaches
/// the route must have that path too, because middleware may protect the route by it.
pub(super) fn prepare_extensions_with_root(
    extensions: &mut Extensions,
    envelope: &Uri,
) -> Result<Mount, Refusal> {
    let Some(matched) = routing::nested_root(extensions) else {
        return prepare_extensions(extensions, envelope);
    };
    let root_has_slash = Some(matched.as_str().ends_with('/'));
    extensions.insert(NestedRoot(matched));
    Ok(Mount {
        root_has_slash,
        ..prepare_extensions(extensions, envelope)?
    })
}
