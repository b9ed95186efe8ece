//! The user's router, as the service to which the layer sends calls.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::extract::MatchedPath;
use axum::middleware::map_request;
use axum::routing::future::RouteFuture;
use http::{Request, Response};
use http_body::Body as _;
use tower_service::Service;

use crate::body::{RequestBody, ResponseBody};

/// Converts request bodies to axum's `Body`, which the router would otherwise box a second time.
#[derive(Clone, Debug)]
pub(super) struct App {
    pub(super) router: Router,
    /// A clone of the router that applies [`NestedRoot`]. It serves the calls to the route `/`.
    at_nested_root: Option<Router>,
}

/// The `MatchedPath` that the route `/` has when the router is nested.
#[derive(Clone)]
pub(super) struct NestedRoot(pub(super) MatchedPath);

impl App {
    pub(super) fn new(router: Router) -> Self {
        Self {
            // Without `with_state`, a router builds its layers anew for each call, limits included.
            router: router.with_state(()),
            at_nested_root: None,
        }
    }

    /// Makes calls to the route `/` get the `MatchedPath` in their [`NestedRoot`]. The app must
    /// have a route.
    pub(super) fn use_nested_root(&mut self) {
        let relabel = async |mut request: Request<Body>| {
            if let Some(NestedRoot(matched)) = request.extensions_mut().remove() {
                request.extensions_mut().insert(matched);
            }
            request
        };
        self.at_nested_root = Some(self.router.clone().route_layer(map_request(relabel)));
    }
}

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
        let router = match &mut self.at_nested_root {
            Some(router) if request.uri().path() == "/" => router,
            _ => &mut self.router,
        };
        router.call(request.map(request_body))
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
    match body.into_original::<Body>() {
        Ok(original) => original,
        Err(other) => Body::new(other),
    }
}
