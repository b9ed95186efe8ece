//! Yielding from parsers, encoders and bodies, whose work is known from its size.

use std::task::{Context, Poll, ready};

/// The amount of work between two yields, in bytes read or written.
const TURN: usize = 1 << 20;

/// The cost of a step of unknown size, such as a frame.
const STEP: usize = TURN / 128;

/// Makes a loop whose steps are always ready yield to the executor now and then.
#[derive(Debug, Default)]
pub(crate) struct YieldCounter {
    work: usize,
}

impl YieldCounter {
    /// Counts work on this many bytes.
    #[inline]
    fn count(&mut self, bytes: usize) {
        self.work = self.work.saturating_add(bytes);
    }

    /// Yields if enough work has been done since the last yield.
    #[inline]
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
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
        ready!(self.poll_turn(cx));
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
