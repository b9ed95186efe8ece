//! The part of a long body that is read while it is sent.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Body;
use http_body_util::combinators::UnsyncBoxBody;

use super::fault::Fault;
use super::outcome::Outcome;
use crate::error::BoxError;
use crate::runtime::CallClock;

pub(crate) struct Tail {
    pub(crate) body: UnsyncBoxBody<Bytes, BoxError>,
    pub(crate) clock: CallClock,
    /// Whether the call may have changed something.
    pub(crate) is_write: bool,
    pub(crate) on_slot: Option<OnSlot>,
}

/// Is told what the call's slot shows in the end.
pub(crate) type OnSlot = Box<dyn FnOnce(&Outcome) + Send>;

impl Tail {
    /// The next data, which is empty for trailers, or `None` at the end. The call's time runs
    /// from now until its clock is stopped.
    pub(crate) fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Fault>> {
        self.clock.resume();
        if self.clock.timer.poll(cx).is_ready() {
            return Poll::Ready(Err(Fault::Deadline));
        }
        let poll = AssertUnwindSafe(|| Pin::new(&mut self.body).poll_frame(cx));
        let frame = ready!(catch_unwind(poll).map_err(|_| Fault::Panic)?);
        let frame = frame.transpose().map_err(Fault::Error)?;
        Poll::Ready(Ok(frame.map(|frame| frame.into_data().unwrap_or_default())))
    }
}
