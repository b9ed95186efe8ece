//! The bound on what a batch can make out of what it sent once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::Refusal;

/// How many more bytes a batch's shared parameters and references may expand to.
#[derive(Debug)]
pub(crate) struct ExpansionBudget {
    left: AtomicUsize,
    limit: usize,
}

impl ExpansionBudget {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            left: AtomicUsize::new(limit),
            limit,
        }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// Takes back what was paid for bytes that are not kept.
    #[cfg(feature = "json")]
    pub(crate) fn refund(&self, bytes: usize) {
        self.left.fetch_add(bytes, Relaxed);
    }

    /// Pays for `bytes` before they are made. `cause` is plural, such as "references".
    #[inline]
    pub(crate) fn spend(&self, bytes: usize, cause: &str) -> Result<(), Refusal> {
        let pay = |left: usize| left.checked_sub(bytes);
        if self.left.fetch_update(Relaxed, Relaxed, pay).is_ok() {
            return Ok(());
        }
        let message = format!("{cause} expand past the limit of {} bytes", self.limit);
        Err(Refusal::too_large(message))
    }
}
