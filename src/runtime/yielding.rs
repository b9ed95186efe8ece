//! Yielding from work that never has to wait, and handling of tokio's cooperative budget.
//!
//! After 128 operations in one poll, tokio's semaphores report that they are not ready. Calls that
//! shared one budget would then look overloaded to `load_shed`, so each gets its own.

use std::task::{Context, Poll, ready};

/// The amount of work between two yields, in bytes read or written.
const TURN: usize = 1 << 20;

/// The cost of a step of unknown size, such as a call or a frame.
const STEP: usize = TURN / 128;

/// Makes a loop whose steps are always ready yield to the executor now and then.
#[derive(Debug, Default)]
pub(crate) struct YieldCounter {
    work: usize,
}

impl YieldCounter {
    /// Counts work on this many bytes.
    #[inline]
    pub(crate) fn count(&mut self, bytes: usize) {
        self.work = self.work.saturating_add(bytes);
    }

    /// Yields if enough work has been done since the last yield.
    #[inline]
    pub(crate) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.work < TURN {
            return Poll::Ready(());
        }
        self.work = 0;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Counts a step, after yielding if that is due.
    #[inline]
    pub(crate) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        std::task::ready!(self.poll_turn(cx));
        self.count(STEP);
        Poll::Ready(())
    }

    /// Counts work on this many bytes, and yields if that is due.
    #[cfg(feature = "json")]
    #[inline]
    pub(crate) fn spend(&mut self, bytes: usize) -> impl Future<Output = ()> {
        self.count(bytes);
        std::future::poll_fn(|cx| self.poll_turn(cx))
    }
}

/// A budget that is larger than what the layers in front of a handler use.
const ENOUGH: usize = 16;

/// Polls `work`, and then restores the cooperative budget that it has used.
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

    /// Resets the check when the task is about to wait, because its next poll has a new budget.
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
        // tokio only defers the wake. Without an immediate wake, a set of futures would poll all
        // its other futures in vain.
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
