use std::task::{Context, Poll};

/// Makes a loop whose steps are always ready yield to the executor now and then.
#[derive(Debug, Default)]
pub(crate) struct Pace(u8);

impl Pace {
    #[inline]
    pub(crate) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.0 == 128 {
            self.0 = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.0 += 1;
        Poll::Ready(())
    }
}
