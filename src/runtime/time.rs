//! Deadlines and timers. Without the `tokio` feature, no deadline can be set.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

#[cfg(not(feature = "tokio"))]
pub(crate) use std::time::Instant;
#[cfg(feature = "tokio")]
pub(crate) use tokio::time::Instant;

/// An optional time by which work must end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// Creates a deadline that is `timeout` from now.
    #[inline]
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    /// Returns the earlier of the two deadlines.
    #[inline]
    pub(crate) fn min(self, other: Self) -> Self {
        match (self.0, other.0) {
            (Some(own), Some(other)) => Self(Some(own.min(other))),
            (own, other) => Self(own.or(other)),
        }
    }

    pub(super) fn is_set(self) -> bool {
        self.0.is_some()
    }

    pub(super) fn later_by(self, time: Duration) -> Self {
        Self(self.0.and_then(|deadline| deadline.checked_add(time)))
    }

    #[inline]
    pub(crate) fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Returns the output of `future`, or `None` if the deadline passes first.
    pub(crate) async fn race<F: Future>(self, future: F) -> Option<F::Output> {
        let (mut future, mut timer) = (pin!(future), Timer::new(self));
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => timer.poll(cx).map(|()| None),
        })
        .await
    }
}

/// Waits for a deadline. The timer is created lazily, so work that never waits does not pay for it.
#[derive(Default)]
pub(crate) struct Timer {
    deadline: Deadline,
    sleep: Option<BoxFuture<'static, ()>>,
}

impl Timer {
    #[inline]
    pub(crate) fn new(deadline: Deadline) -> Self {
        Self {
            deadline,
            sleep: None,
        }
    }

    #[inline]
    pub(crate) fn has_passed(&self) -> bool {
        self.deadline.has_passed()
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // Check the clock first, because a sleep stays pending once the work has used up tokio's
        // cooperative budget.
        if self.has_passed() {
            return Poll::Ready(());
        }
        let Some(deadline) = self.deadline.0 else {
            return Poll::Pending;
        };
        let sleep = self.sleep.get_or_insert_with(|| sleep_until(deadline));
        sleep.as_mut().poll(cx)
    }
}

/// Creates a sleep. Some deadlines are set by default, so a runtime without timers must not cause a
/// panic. Catching tokio's panic is the only way to detect such a runtime.
#[cfg(feature = "tokio")]
fn sleep_until(deadline: Instant) -> BoxFuture<'static, ()> {
    match std::panic::catch_unwind(|| tokio::time::sleep_until(deadline)) {
        Ok(sleep) => Box::pin(sleep),
        Err(_) => {
            tracing::error!("a deadline cannot be kept, as the tokio runtime has no timers");
            Box::pin(std::future::pending())
        }
    }
}

#[cfg(not(feature = "tokio"))]
fn sleep_until(_: Instant) -> BoxFuture<'static, ()> {
    Box::pin(std::future::pending())
}

/// The time by which a call must end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TimeLimit {
    /// The deadline of the call's batch or group, which never moves.
    pub(crate) fixed: Deadline,
    pub(crate) own: Deadline,
}

impl TimeLimit {
    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        self.fixed.min(self.own)
    }
}

pub(crate) struct CallClock {
    limit: TimeLimit,
    stopped_at: Option<Instant>,
    pub(crate) timer: Timer,
}

impl CallClock {
    pub(crate) fn new(limit: TimeLimit) -> Self {
        Self {
            limit,
            stopped_at: None,
            timer: Timer::new(limit.deadline()),
        }
    }

    /// Stops the call's own timeout, so that only the fixed deadline applies.
    pub(crate) fn stop(&mut self) {
        if self.limit.own.is_set() && self.stopped_at.is_none() {
            self.stopped_at = Some(Instant::now());
            self.timer = Timer::new(self.limit.fixed);
        }
    }

    pub(crate) fn resume(&mut self) {
        if let Some(stopped_at) = self.stopped_at.take() {
            self.limit.own = self.limit.own.later_by(stopped_at.elapsed());
            self.timer = Timer::new(self.limit.deadline());
        }
    }
}
