//! Yielding from work that never has to wait.

use std::task::{Context, Poll, ready};

/// The work between two yields, in bytes that were read or written.
const TURN: usize = 1 << 20;

/// What a step of no known size counts for, such as a call or a frame.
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

    /// Yields if the turn is over.
    #[inline]
    pub(crate) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.work < TURN {
            return Poll::Ready(());
        }
        self.work = 0;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Counts a step, or yields first if the turn is over.
    #[inline]
    pub(crate) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        std::task::ready!(self.poll_turn(cx));
        self.count(STEP);
        Poll::Ready(())
    }

    /// Counts work on this many bytes, and yields if that ends the turn.
    #[cfg(feature = "json")]
    #[inline]
    pub(crate) fn spend(&mut self, bytes: usize) -> impl Future<Output = ()> {
        self.count(bytes);
        std::future::poll_fn(|cx| self.poll_turn(cx))
    }
}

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
