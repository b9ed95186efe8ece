//! Enforces `max_batches`. A batch counts until its response has been sent or dropped.
//!
//! A server takes a frame of any size into its queue and then drops the body. So large frames are
//! sent as small copies, and the bytes that a stalled client has not read stay here, where they are
//! counted.

use std::future::pending;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::task::AtomicWaker;
use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::Empty;

use crate::body::ResponseBody;
use crate::error::{BoxError, Refusal};
use crate::runtime::{Deadline, Task, lock};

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

    pub(super) fn try_acquire(self: &Arc<Self>) -> Result<Permit, Refusal> {
        let add = |in_flight| (in_flight < self.max).then_some(in_flight + 1);
        if self.in_flight.fetch_update(Relaxed, Relaxed, add).is_ok() {
            return Ok(Permit(Arc::clone(self)));
        }
        let message = format!(
            "the server has reached its limit of {} batches at once: try again later",
            self.max
        );
        let refusal = Refusal::of(StatusCode::SERVICE_UNAVAILABLE, "TooManyBatches", message);
        Err(refusal.with_header(RETRY_AFTER, HeaderValue::from(1)))
    }
}

/// The permit of one batch in flight.
pub(super) struct Permit(Arc<BatchLimit>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

/// The most bytes that are handed to the server at once.
const FRAME: usize = 64 * 1024;

/// Wraps `response` so that it holds `permit` until it has been sent. It is dropped early if its
/// client reads nothing for `stall_timeout`.
pub(super) fn count_until_sent<B>(
    response: ResponseBody<Empty<Bytes>>,
    permit: Permit,
    stall_timeout: Option<Duration>,
) -> ResponseBody<B> {
    let unsent = Arc::new(Mutex::new(Some(Unsent {
        response,
        frame: Bytes::new(),
        permit: Some(permit),
    })));
    let clock = Arc::new(StallClock {
        timeout: stall_timeout,
        stalls_at: Mutex::new(None),
        server: AtomicWaker::new(),
    });
    clock.start();
    // A server does not poll the body of a stalled client, so only another task can end it.
    let watch = |_| {
        Task::spawn(drop_when_stalled(
            Arc::downgrade(&unsent),
            Arc::clone(&clock),
        ))
    };
    ResponseBody::boxed(CountedBody {
        _watch: stall_timeout.map(watch),
        unsent,
        clock,
    })
}

struct CountedBody {
    /// This is `None` once the client has stalled.
    unsent: Arc<Mutex<Option<Unsent>>>,
    clock: Arc<StallClock>,
    _watch: Option<Task<()>>,
}

struct Unsent {
    response: ResponseBody<Empty<Bytes>>,
    /// The rest of a large frame.
    frame: Bytes,
    permit: Option<Permit>,
}

/// Runs while the response has something to send and the server does not ask for it.
///
/// It is also the waker of the response, because a server may stop polling a body that was pending.
/// That happens behind compression, which then sends a frame of its own.
struct StallClock {
    timeout: Option<Duration>,
    stalls_at: Mutex<Option<Deadline>>,
    server: AtomicWaker,
}

impl StallClock {
    fn start(&self) {
        lock(&self.stalls_at).get_or_insert_with(|| Deadline::after(self.timeout));
    }

    fn reset(&self) {
        *lock(&self.stalls_at) = None;
    }
}

impl Wake for StallClock {
    fn wake(self: Arc<Self>) {
        self.start();
        self.server.wake();
    }
}

async fn drop_when_stalled(unsent: Weak<Mutex<Option<Unsent>>>, clock: Arc<StallClock>) {
    loop {
        let stalls_at = *lock(&clock.stalls_at);
        if stalls_at.is_some_and(Deadline::has_passed) {
            break;
        }
        let next_look = stalls_at.unwrap_or_else(|| Deadline::after(clock.timeout));
        next_look.race(pending::<()>()).await;
    }
    if let Some(unsent) = unsent.upgrade() {
        lock(&unsent).take_if(|unsent| unsent.permit.is_some());
    }
}

impl Unsent {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.frame.is_empty() {
            match ready!(Pin::new(&mut self.response).poll_frame(cx)) {
                Some(Ok(frame)) => self.frame = frame.into_data().unwrap_or_default(),
                ended => {
                    self.permit = None;
                    return Poll::Ready(ended);
                }
            }
        }
        let size = self.frame.len().min(FRAME);
        let data = Bytes::copy_from_slice(&self.frame[..size]);
        self.frame.advance(size);
        if self.has_ended() {
            self.permit = None;
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn has_ended(&self) -> bool {
        self.frame.is_empty() && self.response.is_end_stream()
    }
}

impl Body for CountedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(unsent) = &mut *lock(&self.unsent) else {
            let cause =
                "the client has not read any more of the batch's response within the timeout";
            return Poll::Ready(Some(Err(cause.into())));
        };
        self.clock.reset();
        self.clock.server.register(cx.waker());
        let waker = Waker::from(Arc::clone(&self.clock));
        let polled = unsent.poll_frame(&mut Context::from_waker(&waker));
        if polled.is_ready() {
            self.clock.start();
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        lock(&self.unsent).as_ref().is_some_and(Unsent::has_ended)
    }

    fn size_hint(&self) -> SizeHint {
        let left = |unsent: &Unsent| {
            Some(unsent.response.size_hint().exact()? + unsent.frame.len() as u64)
        };
        let exact = lock(&self.unsent).as_ref().and_then(left);
        exact.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
