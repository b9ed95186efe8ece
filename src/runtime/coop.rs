//! Keeps the calls that share a task from using up each other's share of tokio's budget.
//!
//! After 128 operations in one poll, tokio's semaphores and channels say that they are not ready.
//! A request sent alone has that budget to itself. A call that starts without any would look
//! overloaded to a layer such as `load_shed`.

use std::task::{Context, Poll, ready};

/// More operations than the layers before a handler take.
const ENOUGH: usize = 16;

/// Polls `work`, and then gives the task back the budget that it has used.
#[inline]
pub(crate) fn with_own_budget<T>(
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    let _restores_on_drop = ready!(poll_unit(cx));
    work(cx)
}

/// Yields once if other work in this poll, such as reading the envelope, has left little budget.
#[derive(Debug, Default)]
pub(crate) struct BudgetCheck {
    is_done: bool,
}

impl BudgetCheck {
    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if std::mem::replace(&mut self.is_done, true) {
            return Poll::Ready(());
        }
        with_own_budget(cx, |cx| {
            for _ in 0..ENOUGH {
                ready!(poll_unit(cx)).made_progress();
            }
            Poll::Ready(())
        })
    }

    /// The task is about to wait, so its next poll has another budget.
    #[inline]
    pub(crate) fn reset(&mut self) {
        self.is_done = false;
    }
}

/// Takes one operation from the budget.
#[cfg(feature = "tokio")]
#[inline]
fn poll_unit(cx: &mut Context<'_>) -> Poll<tokio::task::coop::RestoreOnPending> {
    let unit = tokio::task::coop::poll_proceed(cx);
    if unit.is_pending() {
        // tokio only defers the wake, and a set of futures would go on to poll them all in vain.
        cx.waker().wake_by_ref();
    }
    unit
}

#[cfg(not(feature = "tokio"))]
fn poll_unit(_: &mut Context<'_>) -> Poll<NoBudget> {
    Poll::Ready(NoBudget)
}

#[cfg(not(feature = "tokio"))]
struct NoBudget;

#[cfg(not(feature = "tokio"))]
impl NoBudget {
    fn made_progress(&self) {}
}
