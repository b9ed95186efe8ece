//! Sends one call through the service: waits until it is ready, calls it, and reads the response.
//!
//! This is a state machine and not an `async` block, which would move the request, the service's
//! future and the response several times more. All three are large.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use pin_project_lite::pin_project;
use tower_service::Service;

use super::failure::Stage;
use super::reader::Reader;
use crate::body::{Payload, RequestBody, ResponseBody};
use crate::error::BoxError;
use crate::model::CallError;

pin_project! {
    #[project = ExchangeProj]
    pub(super) enum Exchange<S, F, B> {
        Idle,
        Readying { call: Option<Box<(S, Request<Payload>)>> },
        Calling { #[pin] future: F },
        Reading { #[pin] body: B },
        // Only a body that may outlive the exchange is boxed.
        ReadingLong { body: UnsyncBoxBody<Bytes, BoxError> },
    }
}

#[allow(clippy::derivable_impls, reason = "`pin_project!` drops `#[default]`")]
impl<S, F, B> Default for Exchange<S, F, B> {
    fn default() -> Self {
        Self::Idle
    }
}

impl<S, F, ResBody: SendBody> Exchange<S, F, ResBody> {
    /// Returns an exchange that does nothing until it is polled.
    pub(super) fn waiting(service: S, request: Request<Payload>) -> Self {
        let call = Some(Box::new((service, request)));
        Self::Readying { call }
    }

    /// Calls `service` now if it is ready.
    #[inline(always)]
    pub(super) fn begin<ReqBody>(
        mut self: Pin<&mut Self>,
        mut service: S,
        request: Request<Payload>,
        reader: &mut Reader,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), CallError>>
    where
        S: Inner<ReqBody, ResBody, Future = F>,
    {
        let Poll::Ready(ready) = service.poll_ready(cx) else {
            self.set(Self::waiting(service, request));
            return Poll::Pending;
        };
        ready.map_err(CallError::error)?;
        reader.stage = Stage::Called;
        self.set(Self::Calling {
            future: service.call(request.map(RequestBody::call)),
        });
        Poll::Ready(Ok(()))
    }

    /// Is ready once `reader` has the response. The exchange is then idle again.
    #[inline(always)]
    pub(super) fn poll<ReqBody>(
        mut self: Pin<&mut Self>,
        reader: &mut Reader,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), CallError>>
    where
        S: Inner<ReqBody, ResBody, Future = F>,
        F: Future<Output = Result<Response<ResBody>, S::Error>>,
    {
        loop {
            match self.as_mut().project() {
                ExchangeProj::Idle => return Poll::Ready(Ok(())),
                ExchangeProj::Readying { call } => {
                    // Only a panic in `begin` leaves it empty.
                    let (service, request) = *call.take().ok_or(CallError::Panic)?;
                    ready!(self.as_mut().begin(service, request, reader, cx))?;
                }
                ExchangeProj::Calling { future } => {
                    let (head, body) = ready!(future.poll(cx))
                        .map_err(CallError::error)?
                        .into_parts();
                    if !reader.head(head)? {
                        self.set(Self::Idle);
                    } else if reader.leaves_long_body() {
                        let body = ResponseBody::original(body).boxed_unsync();
                        self.set(Self::ReadingLong { body });
                    } else {
                        self.set(Self::Reading { body });
                    }
                }
                ExchangeProj::Reading { body } => {
                    ready!(reader.poll_whole(body, cx))?;
                    self.set(Self::Idle);
                }
                ExchangeProj::ReadingLong { body } => {
                    ready!(reader.poll_start(body, cx))?;
                    self.set(Self::Idle);
                }
            }
        }
    }
}

pub(crate) trait SendBody: Body<Error: Into<BoxError>> + Send + 'static {}

impl<B: Body<Error: Into<BoxError>> + Send + 'static> SendBody for B {}

/// The bounds on the service that the layer wraps, under a short name.
pub(crate) trait Inner<ReqBody, ResBody>:
    Service<
        Request<RequestBody<ReqBody>>,
        Response = Response<ResBody>,
        Error: Into<BoxError>,
        Future: Send,
    > + Clone
    + Send
    + 'static
{
}

impl<S, ReqBody, ResBody> Inner<ReqBody, ResBody> for S
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>,
    S: Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
{
}
