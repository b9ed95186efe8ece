//! The calls that have started and are waiting.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use crate::error::Refusal;
use crate::model::{Draft, Outcome};
use crate::runtime::{Deadline, budget, lock};

/// The result of a call that had to wait.
pub(crate) enum Progress {
    /// The call's references are filled in, so it can be launched.
    Filled(usize, Result<Draft, Refusal>),
    Ended(usize, Outcome),
}

type WaitingCall = BoxFuture<'static, Progress>;

/// The end of the current time slice, shared with the calls that are polled within it.
type SliceEnd = Arc<Mutex<Deadline>>;

#[derive(Default)]
pub(super) struct Running {
    /// This is created when the first call waits. Many batches have no such call.
    calls: Option<(FuturesUnordered<Interruptible>, SliceEnd)>,
}

impl Running {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.calls.as_ref().map_or(0, |(calls, _)| calls.len())
    }

    pub(super) fn push(&mut self, call: WaitingCall) {
        let (calls, slice_end) = self.calls.get_or_insert_default();
        calls.push(Interruptible {
            call: Some(call),
            slice_end: Arc::clone(slice_end),
        });
    }

    /// Polls the calls that have been woken, until one has a result or the time slice `ends_at`.
    ///
    /// Returns `None` at the end of the slice, and is also pending if no call is running.
    #[inline]
    pub(super) fn poll_progress(
        &mut self,
        ends_at: Deadline,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Progress>> {
        let Some((calls, slice_end)) = &mut self.calls else {
            return Poll::Pending;
        };
        *lock(slice_end) = ends_at;
        match calls.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(progress))) => Poll::Ready(Some(progress)),
            Poll::Ready(Some(Err(interrupted))) => {
                self.push(interrupted);
                Poll::Ready(None)
            }
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }
}

/// Polls a call with a budget of its own, and returns it unfinished if the time slice has ended.
///
/// `FuturesUnordered` goes on polling until a future is ready, so this is the way to stop it.
struct Interruptible {
    call: Option<WaitingCall>,
    slice_end: SliceEnd,
}

impl Future for Interruptible {
    type Output = Result<Progress, WaitingCall>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut call) = self.call.take() else {
            return Poll::Pending;
        };
        let _budget = budget::save();
        match call.poll_unpin(cx) {
            Poll::Ready(progress) => Poll::Ready(Ok(progress)),
            Poll::Pending if lock(&self.slice_end).has_passed() => Poll::Ready(Err(call)),
            Poll::Pending => {
                self.call = Some(call);
                Poll::Pending
            }
        }
    }
}
