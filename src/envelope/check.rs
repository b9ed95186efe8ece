//! The user's checks of a whole batch.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use http::request::Parts;
use http::{Request, StatusCode};

use crate::body::Payload;
use crate::call::Calls;
use crate::config::Config;
use crate::error::Refusal;
use crate::time::Deadline;

/// A batch of which no call has run, as [`check_batch`](crate::BatchLayer::check_batch) sees it.
#[derive(Clone, Debug)]
pub struct DecodedBatch {
    envelope: Arc<Parts>,
    calls: Arc<Vec<Request<Payload>>>,
    size: usize,
}

impl DecodedBatch {
    /// The envelope's head, with the extensions that outer layers put there.
    pub fn envelope(&self) -> &Parts {
        &self.envelope
    }

    /// The number of calls, malformed ones included.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The well-formed calls, in request order. Each has a [`CallInfo`](crate::CallInfo).
    ///
    /// References to other calls' answers are not filled in yet, so access rules belong in
    /// [`check_call`](crate::BatchLayer::check_call).
    pub fn calls(&self) -> &[Request<Payload>] {
        &self.calls
    }
}

pub(super) async fn run(
    config: &Config,
    calls: &mut Calls,
    deadline: Deadline,
) -> Result<(), Refusal> {
    if config.hooks.check_batch.is_empty() {
        return Ok(());
    }
    let batch = DecodedBatch {
        envelope: Arc::clone(calls.preparer().envelope()),
        calls: Arc::new(calls.lend()),
        size: calls.len(),
    };
    for check in &config.hooks.check_batch {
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
