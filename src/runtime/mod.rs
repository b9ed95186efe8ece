//! Tasks, timers and yielding. This is the only code that knows whether tokio is there.

mod coop;
mod pace;
mod task;
mod time;

pub(crate) use coop::with_own_budget;
pub(crate) use pace::Pace;
pub(crate) use task::Task;
pub(crate) use time::{Deadline, Instant, Timer};
