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
    /// Counts a step, or yields first if the turn is over.
    #[inline]
    pub(crate) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.work >= TURN {
            self.work = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.work += STEP;
        Poll::Ready(())
    }
}
