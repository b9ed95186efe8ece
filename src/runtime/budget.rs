//! Tokio's cooperative budget.
//!
//! After 128 operations in one poll, tokio's semaphores report that they are not ready. Calls that
//! shared one budget would then look overloaded to `load_shed`, so each gets its own.

#[cfg(feature = "tokio")]
use std::task::{Context, Poll, Waker};

#[cfg(feature = "tokio")]
use tokio::task::coop::{RestoreOnPending, poll_proceed};

/// Restores the task's budget when it is dropped.
#[must_use]
pub(crate) struct SavedBudget {
    #[cfg(feature = "tokio")]
    _operation: Poll<RestoreOnPending>,
}

/// Saves the task's budget. This never waits, because a task that is blocked in another executor
/// gets no new budget.
#[inline]
pub(crate) fn save() -> SavedBudget {
    SavedBudget {
        #[cfg(feature = "tokio")]
        _operation: take_operation(),
    }
}

/// Returns whether more budget is left than the layers in front of a handler use.
#[cfg(feature = "tokio")]
pub(super) fn is_enough() -> bool {
    const ENOUGH: usize = 16;
    let _saved = save();
    for _ in 0..ENOUGH {
        match take_operation() {
            Poll::Ready(operation) => operation.made_progress(),
            Poll::Pending => return false,
        }
    }
    true
}

#[cfg(not(feature = "tokio"))]
pub(super) fn is_enough() -> bool {
    true
}

#[cfg(feature = "tokio")]
#[inline]
fn take_operation() -> Poll<RestoreOnPending> {
    poll_proceed(&mut Context::from_waker(Waker::noop()))
}
