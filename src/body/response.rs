//! The body of a response that leaves the layer.

use std::fmt;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use pin_project_lite::pin_project;

use super::payload::Payload;
use super::poll_bytes;
use crate::error::BoxError;

pin_project! {
    /// The response body of [`Batch`](crate::Batch): the inner service's `B`, or a batch's
    /// response.
    pub struct ResponseBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProj]
    enum Kind<B> {
        Original { #[pin] body: B },
        Whole { payload: Payload },
        // The mutex is there only to make the body `Sync`.
        Boxed { body: Mutex<UnsyncBoxBody<Bytes, BoxError>> },
    }
}

impl<B> ResponseBody<B> {
    #[inline]
    pub(crate) fn original(body: B) -> Self {
        Self {
            kind: Kind::Original { body },
        }
    }

    pub(crate) fn whole(payload: Payload) -> Self {
        Self {
            kind: Kind::Whole { payload },
        }
    }

    pub(crate) fn boxed(body: impl Body<Data = Bytes, Error = BoxError> + Send + 'static) -> Self {
        let body = Mutex::new(UnsyncBoxBody::new(body));
        Self {
            kind: Kind::Boxed { body },
        }
    }

    /// Returns the inner service's body. The layer's own body is returned as the error, and fits
    /// any `C`.
    #[cfg(any(feature = "axum", feature = "hyper-service"))]
    #[inline]
    pub(crate) fn into_original<C>(self) -> Result<B, ResponseBody<C>> {
        let kind = match self.kind {
            Kind::Original { body } => return Ok(body),
            Kind::Whole { payload } => Kind::Whole { payload },
            Kind::Boxed { body } => Kind::Boxed { body },
        };
        Err(ResponseBody { kind })
    }
}

impl<B> Body for ResponseBody<B>
where
    B: Body,
    B::Error: Into<BoxError>,
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.project().kind.project() {
            KindProj::Original { body } => poll_bytes(body, cx).map_err(Into::into),
            KindProj::Whole { payload } => Poll::Ready(payload.pop().map(Frame::data).map(Ok)),
            KindProj::Boxed { body } => {
                let body = body.get_mut().unwrap_or_else(PoisonError::into_inner);
                Pin::new(body).poll_frame(cx)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Original { body } => body.is_end_stream(),
            Kind::Whole { payload } => payload.is_empty(),
            Kind::Boxed { body } => body.lock().is_ok_and(|body| body.is_end_stream()),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Original { body } => body.size_hint(),
            Kind::Whole { payload } => payload.size_hint(),
            Kind::Boxed { body } => body.lock().map(|body| body.size_hint()).unwrap_or_default(),
        }
    }
}

/// The default is an empty body, which outer layers such as CORS need for their own responses.
impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::whole(Payload::default())
    }
}

impl<B> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
