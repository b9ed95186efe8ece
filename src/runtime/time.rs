//! Deadlines and timers. Without the `tokio` feature, no deadline can be set.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

#[cfg(not(feature = "tokio"))]
use std::time::Instant;
#[cfg(feature = "tokio")]
use tokio::time::Instant;

/// Reads the clock, which is tokio's if possible, so that tests can pause it. Returns `None` on
/// wasm32-unknown-unknown, which has no clock.
#[inline]
#[expect(clippy::disallowed_methods, reason = "this is the one place that may")]
fn now() -> Option<Instant> {
    let has_clock = !cfg!(all(target_family = "wasm", target_os = "unknown"));
    has_clock.then(Instant::now)
}

/// Measures the time since it was started. Without a clock, that time is zero.
#[derive(Clone, Copy)]
pub(crate) struct Stopwatch(Option<Instant>);

impl Stopwatch {
    pub(crate) fn start() -> Self {
        Self(now())
    }

    pub(crate) fn elapsed(self) -> Duration {
        match (self.0, now()) {
            (Some(start), Some(now)) => now.saturating_duration_since(start),
            _ => Duration::ZERO,
        }
    }
}

/// An optional time by which work must end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// Creates a deadline that is `timeout` from now. Without a clock, it never passes.
    #[inline]
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| now()?.checked_add(timeout)))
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
        self.0.is_some() && now() >= self.0
    }

    pub(super) fn time_left(self) -> Option<Duration> {
        Some(self.0?.saturating_duration_since(now()?))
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
            tracing::error!(
                "a deadline cannot be enforced, because the tokio runtime has no timers: build it \
                 with `enable_time`"
            );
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
    stopped: Option<Stopwatch>,
    pub(crate) timer: Timer,
}

impl CallClock {
    pub(crate) fn new(limit: TimeLimit) -> Self {
        Self {
            limit,
            stopped: None,
            timer: Timer::new(limit.deadline()),
        }
    }

    /// Stops the call's own timeout, so that only the fixed deadline applies.
    pub(crate) fn stop(&mut self) {
        if self.limit.own.is_set() && self.stopped.is_none() {
            self.stopped = Some(Stopwatch::start());
            self.timer = Timer::new(self.limit.fixed);
        }
    }

    pub(crate) fn resume(&mut self) {
        if let Some(stopped) = self.stopped.take() {
            self.limit.own = self.limit.own.later_by(stopped.elapsed());
            self.timer = Timer::new(self.limit.deadline());
        }
    }
}
