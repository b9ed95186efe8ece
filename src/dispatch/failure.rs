//! Builds the slot of a call that went wrong, so that it agrees with what the service did.

use std::panic::{AssertUnwindSafe, catch_unwind};

use http::StatusCode;

use crate::error::{Refusal, with_sources};
use crate::model::{CallError, Outcome};

/// How far a call had come.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Stage {
    #[default]
    NotCalled,
    Called,
    /// The head of the call's response has arrived.
    Responded(StatusCode),
}

/// Logs what only the server may know, and returns what the client is told.
#[cold]
pub(super) fn outcome(index: usize, error: CallError, stage: Stage, is_write: bool) -> Outcome {
    match &error {
        CallError::Error(error) => {
            tracing::error!(index, error = %with_sources(&**error), "a call failed")
        }
        CallError::Panic => tracing::error!(index, "a call panicked"),
        _ => {}
    }
    let (refusal, status) = match (error, stage) {
        (CallError::Refused(refusal), _) => return Outcome::Refused(refusal.in_call(index)),
        // Clients repeat a call that has no response, which must not happen to a write that was
        // done.
        (CallError::Deadline, Stage::Responded(status)) if is_write && status.is_success() => (
            Refusal::deadline("the deadline passed while its body was read"),
            status,
        ),
        (CallError::Deadline, Stage::NotCalled) => return Outcome::timed_out_before_start(index),
        (CallError::Deadline, _) => return Outcome::timed_out_while_running(index),
        (error @ CallError::TooLarge { .. }, Stage::Responded(status)) => {
            (Refusal::responses_too_large(error.to_string()), status)
        }
        (_, Stage::Responded(status)) => (Refusal::internal("its body broke off"), status),
        _ => return Outcome::failed(index),
    };
    Outcome::Refused(refusal.after_response(status).in_call(index))
}

/// Drops what a call holds. Destructors may panic too.
pub(super) fn release(index: usize, drop: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(drop)).is_err() {
        tracing::error!(index, "a call panicked when it was cancelled");
    }
}
