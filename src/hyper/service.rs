//! The hyper service that separates batches from other requests.

use std::convert::identity;
use std::sync::Arc;

use futures_util::TryFutureExt;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::service::Service;
use tower_layer::Layer;

use super::adapter::Adapter;
use crate::error::BoxError;
use crate::{Batch, BatchLayer, ResponseBody, ResponseFuture, framework};

impl BatchLayer {
    /// Adds batching to a hyper service. Its handler still takes `Request<Incoming>`.
    ///
    /// Requests that are not batches keep their own bodies and can be upgraded. See the
    /// [manual](crate::manual::hyper).
    ///
    /// ```
    /// use hyper::{Request, Response, body::Incoming, service::service_fn};
    /// use tower_http_batch::BatchLayer;
    ///
    /// async fn echo(request: Request<Incoming>) -> hyper::Result<Response<Incoming>> {
    ///     Ok(Response::new(request.into_body()))
    /// }
    ///
    /// let service = BatchLayer::new().wrap_hyper(service_fn(echo));
    /// ```
    pub fn wrap_hyper<S>(&self, service: S) -> HyperBatch<S> {
        HyperBatch(self.layer(Adapter(Arc::new(service))))
    }
}

/// A hyper service that serves batch requests by calling `S`, and passes all others on to it.
///
/// This is created by [`BatchLayer::wrap_hyper`]. Its clones share one `S`.
#[derive(Debug)]
pub struct HyperBatch<S>(Batch<Adapter<S>>);

impl<S> Clone for HyperBatch<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S, B> Service<Request<Incoming>> for HyperBatch<S>
where
    S: Service<Request<Incoming>, Response = Response<B>> + Send + Sync + 'static,
    S::Future: Send,
    S::Error: Into<BoxError> + 'static,
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody<B>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, B, S::Error>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let adapter = self.0.get_ref();
        let Some(found) = self.0.recognise(&request) else {
            return ResponseFuture::passed(adapter.0.call(request));
        };
        let served = self.0.intercept(
            found,
            framework::prepare_extensions,
            request,
            adapter.clone(),
        );
        // Both the layer and the adapter have wrapped the body.
        let unwrap = |body: ResponseBody<_>| body.into_original().unwrap_or_else(identity);
        ResponseFuture::intercepted(Box::pin(
            served.map_ok(move |response| response.map(unwrap)),
        ))
    }
}
