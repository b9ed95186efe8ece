//! Deadlines. Without the feature `tokio`, no deadline ever passes.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

#[cfg(not(feature = "tokio"))]
pub(crate) use std::time::Instant;
#[cfg(feature = "tokio")]
pub(crate) use tokio::time::Instant;

/// A time by which work must end, or none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// This deadline, or `timeout` from now if that is sooner.
    #[inline]
    pub(crate) fn or_after(self, timeout: Option<Duration>) -> Self {
        match timeout.and_then(|timeout| Instant::now().checked_add(timeout)) {
            Some(other) => Self(Some(self.0.map_or(other, |own| own.min(other)))),
            None => self,
        }
    }

    #[inline]
    pub(crate) fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// The output of `future`, or `None` if the deadline passes first.
    pub(crate) async fn race<F: Future>(self, future: F) -> Option<F::Output> {
        let (mut future, mut timer) = (pin!(future), Timer::new(self));
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => timer.poll(cx).map(|()| None),
        })
        .await
    }
}

/// Waits for a deadline. Work that never waits never pays for a timer.
#[derive(Debug)]
pub(crate) struct Timer {
    deadline: Deadline,
    #[cfg(feature = "tokio")]
    sleep: Option<std::pin::Pin<Box<tokio::time::Sleep>>>,
}

impl Timer {
    #[inline]
    pub(crate) fn new(deadline: Deadline) -> Self {
        Self {
            deadline,
            #[cfg(feature = "tokio")]
            sleep: None,
        }
    }

    #[cfg_attr(not(feature = "tokio"), allow(unused_variables))]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // The clock is asked first: a sleep stays pending once the work has used up tokio's budget.
        if self.deadline.has_passed() {
            return Poll::Ready(());
        }
        #[cfg(feature = "tokio")]
        if let Some(deadline) = self.deadline.0 {
            let sleep = || Box::pin(tokio::time::sleep_until(deadline));
            return self.sleep.get_or_insert_with(sleep).as_mut().poll(cx);
        }
        Poll::Pending
    }
}
