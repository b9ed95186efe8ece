//! The user's checks of a whole batch.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use http::StatusCode;

use crate::error::Refusal;
use crate::model::{CheckBatch, DecodedBatch, Hooks};
use crate::request::Calls;
use crate::runtime::Deadline;

pub(super) async fn run(
    checks: &Hooks<CheckBatch>,
    calls: &mut Calls,
    deadline: Deadline,
) -> Result<(), Refusal> {
    if checks.is_empty() {
        return Ok(());
    }
    let batch = DecodedBatch {
        envelope: Arc::clone(calls.builder().envelope()),
        calls: Arc::new(calls.lend()),
        size: calls.len(),
    };
    for check in checks.iter() {
        let verdict = AssertUnwindSafe(async { check(&batch).await }).catch_unwind();
        match deadline.race(verdict).await {
            Some(Ok(verdict)) => verdict?,
            Some(Err(_)) => {
                tracing::error!("a batch's check panicked");
                return Err(Refusal::internal(
                    "the server failed while checking the batch",
                ));
            }
            None => {
                let message = "the deadline passed while the batch was checked";
                return Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, message));
            }
        }
    }
    calls.restore(Arc::unwrap_or_clone(batch.calls));
    Ok(())
}
