//! Tasks, timers, spans and yielding. The server side uses tokio only through this module, so that
//! it also builds without tokio.

pub(crate) mod budget;
mod slice;
mod task;
mod time;
mod yielding;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use slice::TimeSlice;
pub(crate) use task::Task;
#[cfg(feature = "hyper-service")]
pub(crate) use task::spawn_detached;
pub(crate) use time::{CallClock, Deadline, Stopwatch, TimeLimit, Timer};
pub(crate) use yielding::YieldCounter;

/// Locks `mutex`, even if a thread has panicked while it held the lock.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Like `tracing::span!`, but the level does not have to be a constant.
macro_rules! span_at {
    ($level:expr, $($rest:tt)*) => {
        match $level {
            tracing::Level::ERROR => tracing::error_span!($($rest)*),
            tracing::Level::WARN => tracing::warn_span!($($rest)*),
            tracing::Level::INFO => tracing::info_span!($($rest)*),
            tracing::Level::DEBUG => tracing::debug_span!($($rest)*),
            tracing::Level::TRACE => tracing::trace_span!($($rest)*),
        }
    };
}

pub(crate) use span_at;
