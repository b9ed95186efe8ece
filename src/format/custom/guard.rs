//! Keeps a panic in the user's code from taking more than its own work with it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::error::Refusal;

/// Makes a panic in `work` a 500 that says `message`.
pub(super) fn guarded<T>(message: &str, work: impl FnOnce() -> T) -> Result<T, Refusal> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| {
        tracing::error!("a custom format panicked");
        Refusal::internal(message)
    })
}
