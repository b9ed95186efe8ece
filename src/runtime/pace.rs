//! Yielding from work that never has to wait.

use std::task::{Context, Poll};

/// The work between two yields, in bytes that were read or written.
const TURN: usize = 1 << 20;

/// What a step of no known size counts for, such as a call or a frame.
const STEP: usize = TURN / 128;

/// Makes a loop whose steps are always ready yield to the executor now and then.
#[derive(Debug, Default)]
pub(crate) struct Pace {
    work: usize,
}

impl Pace {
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
