//! Tasks, timers, spans and yielding. This is the only code that knows whether tokio is there.

#[cfg(feature = "hyper-service")]
mod apart;
mod clock;
mod coop;
mod pace;
mod slice;
mod span;
mod task;
mod time;

#[cfg(feature = "hyper-service")]
pub(crate) use apart::run_apart;
pub(crate) use clock::{CallClock, TimeLimit};
pub(crate) use coop::{BudgetCheck, with_own_budget};
pub(crate) use pace::Pace;
pub(crate) use slice::{SliceEnd, TimeSlice};
pub(crate) use span::span_at;
pub(crate) use task::Task;
pub(crate) use time::{Deadline, Instant, Timer};
