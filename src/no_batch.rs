//! Middleware that keeps batched calls away from a route.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::body::ResponseBody;
use crate::error::Refusal;
use crate::model::{BufferedResponse, CallInfo, RejectedInside};

/// A layer that rejects the calls of a batch with 403, and passes on requests that were sent alone.
///
/// It runs after routing, so it works however a call spells the route's path. Put it on routes that
/// a proxy or an outer layer protects, on routes whose responses never end, and on login routes if
/// you use transactions. See the [manual](crate::manual::security).
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt};
///
/// let app: Router = Router::new()
///     .route("/login", post(|| async { "Welcome" }).layer(NoBatchLayer::new()))
///     .with_batch(BatchLayer::new());
/// ```
#[doc(alias("deny", "exclude"))]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct NoBatchLayer;

impl NoBatchLayer {
    /// Creates a layer that rejects every call.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for NoBatchLayer {
    type Service = NoBatch<S>;

    fn layer(&self, inner: S) -> NoBatch<S> {
        NoBatch { inner }
    }
}

/// A service that rejects the calls of a batch. This is created by [`NoBatchLayer`].
#[derive(Clone, Debug)]
pub struct NoBatch<S> {
    inner: S,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for NoBatch<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>>,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = NoBatchFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let is_alone = request.extensions().get::<CallInfo>().is_none();
        NoBatchFuture {
            passed: is_alone.then(|| self.inner.call(request)),
        }
    }
}

pin_project! {
    /// The response future of [`NoBatch`].
    #[must_use = "futures do nothing unless polled"]
    pub struct NoBatchFuture<F> {
        #[pin]
        passed: Option<F>,
    }
}

impl<F, B, E> Future for NoBatchFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
{
    type Output = Result<Response<ResponseBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().passed.as_pin_mut() {
            Some(future) => future
                .poll(cx)
                .map_ok(|response| response.map(ResponseBody::original)),
            None => Poll::Ready(Ok(refuse())),
        }
    }
}

impl<F> fmt::Debug for NoBatchFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NoBatchFuture").finish_non_exhaustive()
    }
}

fn refuse<B>() -> Response<ResponseBody<B>> {
    let refusal = Refusal::forbidden("this request cannot be batched: send it alone");
    let refusal = refusal.with_kind("NotBatchable");
    let mut response = BufferedResponse::json_error(refusal.clone()).into_response();
    response.extensions_mut().insert(RejectedInside(refusal));
    response
}
