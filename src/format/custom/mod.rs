//! Custom batch formats.
//!
//! Implement [`CustomFormat`], and pass it to [`endpoint`](crate::BatchLayer::endpoint). The
//! [manual](crate::manual::custom) has a complete example.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::error::Refusal;

mod adapter;
mod call;
mod deferred;
mod list;
mod traits;

pub use call::Call;
pub use list::CallList;
#[doc(no_inline)]
pub use mime::{self, Mime};
pub use traits::CustomFormat;

pub use super::head::Head;

/// Runs the user's code, and turns a panic into a 500 with this `message`.
fn guarded<T>(message: &str, work: impl FnOnce() -> T) -> Result<T, Refusal> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| {
        tracing::error!("a custom format panicked");
        Refusal::internal(message)
    })
}
