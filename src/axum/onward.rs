//! Where the seat sends a request that is no batch.
//!
//! Outer layers have judged the request by the route that it matched, so it never goes to another.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::routing::future::RouteFuture;
use axum::routing::{Route, any};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use tower_layer::layer_fn;
use tower_service::Service;

use super::app::response_body;
use super::probe::Probe;
use crate::envelope::AppRoutes;
use crate::error::{BoxError, Refusal};
use crate::model::Answer;
use crate::seam::routing;

/// Routes the request again, in a router that has no seats.
#[derive(Clone)]
pub(super) struct Onward(Router);

impl Onward {
    /// For a request that has matched one of the app's routes, and so will match it again.
    pub(super) fn to_app(app: &Router) -> Self {
        Self(app.clone())
    }

    /// For a request that has matched an endpoint's own route.
    pub(super) fn to_fallback(app: &Router) -> Self {
        if !app.has_routes() {
            return Self::to_app(app);
        }
        Self(app.clone().route_layer(layer_fn(|_: Route| any(hidden))))
    }
}

async fn hidden() -> Response<Body> {
    tracing::warn!(
        "a batch endpoint with captures hides one of the app's routes at this request's path: \
         start from `BatchLayer::empty()` and name other endpoints, or use `into_batch_service`"
    );
    let message = "this path is a batch endpoint, and the request is no batch";
    let answer = Answer::json_error(Refusal::new(StatusCode::NOT_FOUND, message));
    answer.into_response().map(response_body)
}

impl<B> Service<Request<B>> for Onward
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = RouteFuture<Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        routing::unroute(request.extensions_mut());
        self.0.call(request)
    }
}

/// Goes on along the app's own route.
#[derive(Clone)]
pub(super) struct ToRoute {
    pub(super) route: Route,
    /// The app before methods were added to its routes, which alone knows what to put in `Allow`.
    pub(super) unadded: Option<(Probe, Onward)>,
}

impl<B> Service<Request<B>> for ToRoute
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = RouteFuture<Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (method, path) = (request.method(), request.uri().path());
        match &mut self.unadded {
            Some((probe, app)) if !probe.serves(method, path) => app.call(request),
            _ => self.route.call(request),
        }
    }
}
