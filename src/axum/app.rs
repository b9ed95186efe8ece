//! The app, as the layer calls it.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::routing::future::RouteFuture;
use http::{Request, Response};
use http_body::Body as _;
use tower_service::Service;

use crate::body::{RequestBody, ResponseBody};

/// Hands the router its own body type, which it would otherwise box again.
#[derive(Clone, Debug)]
pub(super) struct App(pub(super) Router);

impl Service<Request<RequestBody<Body>>> for App {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = RouteFuture<Infallible>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: Request<RequestBody<Body>>) -> Self::Future {
        self.0.call(request.map(request_body))
    }
}

/// Converts without boxing an empty body.
#[inline]
fn request_body(body: RequestBody<Body>) -> Body {
    if body.is_end_stream() {
        Body::empty()
    } else {
        Body::new(body)
    }
}

/// Converts without boxing a body that is boxed already.
#[inline]
pub(super) fn response_body(body: ResponseBody<Body>) -> Body {
    body.into_original::<Body>().unwrap_or_else(Body::new)
}
