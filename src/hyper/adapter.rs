//! Adapts a hyper service, so that the layer can call it.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;

use super::incoming::incoming;
use crate::body::{RequestBody, ResponseBody};
use crate::dispatch::SendBody;
use crate::error::{Refusal, with_sources};
use crate::model::BufferedResponse;

/// Gives the hyper service an `Incoming` in place of a body that the layer has already read.
#[derive(Debug)]
pub(super) struct Adapter<S>(pub(super) Arc<S>);

impl<S> Clone for Adapter<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S, B> tower_service::Service<Request<RequestBody<Incoming>>> for Adapter<S>
where
    S: hyper::service::Service<Request<Incoming>, Response = Response<B>, Future: Send>,
    S: Send + Sync + 'static,
    B: SendBody,
{
    type Response = Response<ResponseBody<B>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody<Incoming>>) -> Self::Future {
        let service = Arc::clone(&self.0);
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let (body, mut feed) = match incoming(body).await {
                Ok(opened) => opened,
                Err(error) => {
                    let error = with_sources(&error);
                    tracing::error!(%error, "a body could not be handed to the hyper service");
                    let refusal = Refusal::internal("the server failed while serving it");
                    return Ok(BufferedResponse::json_error(refusal).into_response());
                }
            };
            let response = feed
                .beside(service.call(Request::from_parts(head, body)))
                .await?;
            feed.finish_in_background();
            Ok(response.map(ResponseBody::original))
        })
    }
}
