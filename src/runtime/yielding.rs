//! Yielding from parsers, encoders and bodies, whose work is known from its size.

use std::task::{Context, Poll, ready};

/// The amount of work between two yields, in bytes read or written.
const WORK_BETWEEN_YIELDS: usize = 1 << 20;

/// The work that a body's frame counts as, whatever its size.
const FRAME: usize = WORK_BETWEEN_YIELDS / 128;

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
    fn poll_yield(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.work < WORK_BETWEEN_YIELDS {
            return Poll::Ready(());
        }
        self.work = 0;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Counts a frame, after yielding if that is due.
    #[inline]
    pub(crate) fn poll_before_frame(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_yield(cx));
        self.count(FRAME);
        Poll::Ready(())
    }

    /// Counts work on this many bytes, and yields if that is due.
    #[cfg(feature = "json")]
    #[inline]
    pub(crate) fn spend(&mut self, bytes: usize) -> impl Future<Output = ()> {
        self.count(bytes);
        std::future::poll_fn(|cx| self.poll_yield(cx))
    }
}
