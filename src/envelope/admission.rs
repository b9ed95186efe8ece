//! The bound on batches in flight. A batch counts until its answer has been sent or dropped.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::Empty;

use crate::body::ResponseBody;
use crate::error::{BoxError, Refusal};

/// The most that is handed to the server at once.
const FRAME: usize = 64 * 1024;

#[derive(Debug)]
pub(crate) struct BatchLimit {
    max: usize,
    in_flight: AtomicUsize,
}

impl BatchLimit {
    pub(crate) fn new(max: usize) -> Self {
        Self {
            max,
            in_flight: AtomicUsize::new(0),
        }
    }

    pub(super) fn admit(self: &Arc<Self>) -> Result<Permit, Refusal> {
        let add = |in_flight| (in_flight < self.max).then_some(in_flight + 1);
        if self.in_flight.fetch_update(Relaxed, Relaxed, add).is_ok() {
            return Ok(Permit(Arc::clone(self)));
        }
        let message = format!("the server is busy with its limit of {} batches", self.max);
        let refusal = Refusal::of(StatusCode::SERVICE_UNAVAILABLE, "TooManyBatches", message);
        Err(refusal.with_header(RETRY_AFTER, HeaderValue::from(1)))
    }
}

/// One batch's place among those in flight.
pub(super) struct Permit(Arc<BatchLimit>);

impl Permit {
    /// Keeps the place until `answer` has been sent or dropped.
    pub(super) fn until_sent<B>(self, answer: ResponseBody<Empty<Bytes>>) -> ResponseBody<B> {
        ResponseBody::boxed(Counted {
            answer,
            unsent: Bytes::new(),
            permit: Some(self),
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

/// A server takes a frame of any size into its queue and then drops the body. So large frames go
/// out as small copies, and what a stalled client holds stays here, where it is counted.
struct Counted {
    answer: ResponseBody<Empty<Bytes>>,
    unsent: Bytes,
    permit: Option<Permit>,
}

impl Body for Counted {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.answer).poll_frame(cx)) {
                Some(Ok(frame)) => self.unsent = frame.into_data().unwrap_or_default(),
                ended => {
                    self.permit = None;
                    return Poll::Ready(ended);
                }
            }
        }
        let size = self.unsent.len().min(FRAME);
        let data = Bytes::copy_from_slice(&self.unsent[..size]);
        self.unsent.advance(size);
        if self.is_end_stream() {
            self.permit = None;
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.unsent.is_empty() && self.answer.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.answer.size_hint().exact();
        exact.map_or_else(SizeHint::new, |rest| {
            SizeHint::with_exact(rest + self.unsent.len() as u64)
        })
    }
}
