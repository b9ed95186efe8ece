//! The body of a request behind the layer.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::payload::Payload;
use super::poll_bytes;

pin_project! {
    /// The request body that the inner service takes: the original `B`, or a call's bytes.
    pub struct RequestBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProj]
    enum Kind<B> {
        Original { #[pin] body: B },
        Call { payload: Payload },
        // A request that had to be read to see that it is not a batch.
        Replayed { read: VecDeque<Frame<Bytes>>, unread: Option<Pin<Box<B>>> },
    }
}

impl<B> RequestBody<B> {
    pub(crate) fn replayed(read: VecDeque<Frame<Bytes>>, unread: Option<Pin<Box<B>>>) -> Self {
        Self {
            kind: Kind::Replayed { read, unread },
        }
    }

    #[inline]
    pub(crate) fn original(body: B) -> Self {
        Self {
            kind: Kind::Original { body },
        }
    }

    #[inline]
    pub(crate) fn call(payload: Payload) -> Self {
        Self {
            kind: Kind::Call { payload },
        }
    }
}

#[cfg(feature = "hyper-service")]
impl<B: Body> RequestBody<B> {
    /// Returns the length, if the body is all in memory and has no trailers.
    pub(crate) fn len_in_memory(&self) -> Option<usize> {
        match &self.kind {
            Kind::Call { payload } => Some(payload.len()),
            Kind::Replayed { read, unread: None } => read
                .iter()
                .map(|frame| frame.data_ref().map(Bytes::len))
                .sum(),
            _ => None,
        }
    }
}

impl<B: Body> Body for RequestBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        match self.project().kind.project() {
            KindProj::Original { body } => poll_bytes(body, cx),
            KindProj::Replayed { read, unread } => match (read.pop_front(), unread) {
                // After the response has been sent, hyper signals the end of a request only by
                // `is_end_stream`.
                (None, Some(body)) if !body.is_end_stream() => poll_bytes(body.as_mut(), cx),
                (frame, _) => Poll::Ready(frame.map(Ok)),
            },
            KindProj::Call { payload } => Poll::Ready(payload.pop().map(Frame::data).map(Ok)),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Original { body } => body.is_end_stream(),
            Kind::Call { payload } => payload.is_empty(),
            Kind::Replayed { read, unread } => read.is_empty() && unread.is_none(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Original { body } => body.size_hint(),
            Kind::Call { payload } => payload.size_hint(),
            Kind::Replayed { read, unread } => {
                let data = read.iter().filter_map(Frame::data_ref);
                let held: u64 = data.map(|data| data.len() as u64).sum();
                let rest = unread
                    .as_ref()
                    .map_or(Some(0), |body| body.size_hint().exact());
                let exact = rest.and_then(|rest| rest.checked_add(held));
                exact.map_or_else(SizeHint::new, SizeHint::with_exact)
            }
        }
    }
}

/// The default is an empty body.
impl<B> Default for RequestBody<B> {
    fn default() -> Self {
        Self::call(Payload::default())
    }
}

impl<B> fmt::Debug for RequestBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}
