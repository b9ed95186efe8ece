//! Sends one call through the service: waits until it is ready, calls it, and reads the response.
//!
//! This is a state machine, because an `async fn` has to store the request, the service's future and
//! the response side by side, and moves each several times. In a batch of 1000 small GETs, that took 3%
//! more instructions, or 11% more and half as much memory again if the handlers wait.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use pin_project_lite::pin_project;

use super::bounds::{Inner, SendBody};
use super::failure::Stage;
use super::reader::Reader;
use crate::body::{Payload, RequestBody, ResponseBody};
use crate::error::BoxError;
use crate::model::CallError;

pin_project! {
    /// One call's way through the service. It goes through these states from top to bottom, skips those
    /// that it does not need, and ends in `Idle` again.
    ///
    /// `Idle` holds nothing of a call. Setting it cancels the call, and lets the next one reuse the
    /// allocation. After an error or a panic the exchange must not be polled, but only set to `Idle`.
    #[project = ExchangeProj]
    pub(super) enum Exchange<S, F, B> {
        Idle,
        /// The service was not ready. `call` is empty only while the service is polled.
        Readying { call: Option<Box<(S, Request<Payload>)>> },
        /// The service has been called, and the response's head has not arrived.
        Calling { #[pin] future: F },
        /// The whole body is being read.
        Reading { #[pin] body: B },
        /// The start of a body is being read. It is boxed, because its rest may outlive the exchange.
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
