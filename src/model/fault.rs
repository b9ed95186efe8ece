//! What can go wrong with a call that has been handed to the service.

use crate::error::{BoxError, Refusal};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("it failed: {0}")]
    Error(BoxError),
    #[error("it panicked")]
    Panic,
    #[error("the deadline passed")]
    Deadline,
    #[error("the batch's answers are over the limit of {limit} bytes")]
    TooLarge { limit: usize },
    /// A `NoBatchLayer` kept it from its route.
    #[error("{0}")]
    Refused(Refusal),
}

impl Fault {
    pub(crate) fn error(error: impl Into<BoxError>) -> Self {
        Self::Error(error.into())
    }
}
