//! A call's time, which stands still while the call waits for its turn.

use super::time::{Deadline, Instant, Timer};

/// When a call must end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TimeLimit {
    /// That of its batch or group, which nothing moves.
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

    /// Leaves only the fixed deadline in force.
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
