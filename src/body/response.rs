use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::{Payload, poll_bytes};
use crate::error::BoxError;

type Frames = Pin<Box<dyn Stream<Item = Result<Bytes, BoxError>> + Send + Sync>>;

pin_project! {
    /// The response body of [`Batch`](crate::Batch): the inner service's `B`, or a batch's answer.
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
        Streamed { frames: Frames },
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

    pub(crate) fn streamed(frames: Frames) -> Self {
        Self {
            kind: Kind::Streamed { frames },
        }
    }
}

#[cfg(feature = "axum")]
impl ResponseBody<axum::body::Body> {
    /// Converts without boxing a body that is boxed already.
    #[inline]
    pub(crate) fn into_axum(self) -> axum::body::Body {
        match self.kind {
            Kind::Original { body } => body,
            kind => axum::body::Body::new(Self { kind }),
        }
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
            KindProj::Streamed { frames } => frames.as_mut().poll_next(cx).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Original { body } => body.is_end_stream(),
            Kind::Whole { payload } => payload.is_empty(),
            Kind::Streamed { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Original { body } => body.size_hint(),
            Kind::Whole { payload } => payload.size_hint(),
            Kind::Streamed { .. } => SizeHint::new(),
        }
    }
}

/// An empty body, which outer layers such as CORS need for answers of their own.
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
