//! The app's fallback, for requests that match an endpoint's own route and are not batches.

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
use crate::error::{BoxError, Refusal};
use crate::framework::routing;
use crate::model::BufferedResponse;

/// A clone of the app in which every route returns 404, so that only a fallback can serve a request.
///
/// Outer middleware has seen the request as one for the endpoint's route. It must not reach one of
/// the app's routes, which that middleware may have protected.
#[derive(Clone)]
pub(super) struct Fallback(Router);

impl Fallback {
    pub(super) fn of(app: &Router) -> Self {
        if !app.has_routes() {
            return Self(app.clone());
        }
        let hide = layer_fn(|_: Route| any(hidden_route));
        Self(app.clone().route_layer(hide))
    }
}

async fn hidden_route() -> Response<Body> {
    tracing::warn!(
        "a batch endpoint with captures hides one of the app's routes at this request's path: \
         start from `BatchLayer::empty()` and name other endpoints, or use `into_batch_service`"
    );
    let message = "this path is a batch endpoint, and the request is not a batch";
    reject(Refusal::new(StatusCode::NOT_FOUND, message))
}

fn reject(refusal: Refusal) -> Response<Body> {
    let response = BufferedResponse::json_error(refusal);
    response.into_response().map(response_body)
}

impl<B> Service<Request<B>> for Fallback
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
        // The shortened path could select the fallback of a nested router. An empty router gives 404.
        if routing::has_lost_a_slash(&request) {
            return Router::new().call(request);
        }
        match routing::unroute(request.extensions_mut()) {
            Ok(()) => self.0.call(request),
            Err(refusal) => Router::new()
                .fallback(async || reject(refusal))
                .call(request),
        }
    }
}
