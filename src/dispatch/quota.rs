//! The bytes that a batch's answers may take in all.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::model::Fault;

/// A share of the bytes that a batch's answers may take. Dropping it gives them back.
#[derive(Debug)]
pub(super) struct AnswerQuota {
    used: Arc<AtomicUsize>,
    max: usize,
    own: usize,
}

impl AnswerQuota {
    pub(super) fn new(max: usize) -> Self {
        Self {
            used: Arc::default(),
            max,
            own: 0,
        }
    }

    /// Another share of the same bytes, still empty.
    pub(super) fn share(&self) -> Self {
        Self {
            used: Arc::clone(&self.used),
            max: self.max,
            own: 0,
        }
    }

    /// Adds `bytes` to this share if they fit.
    #[inline]
    pub(super) fn take(&mut self, bytes: usize) -> Result<(), Fault> {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.max);
        if self.used.fetch_update(Relaxed, Relaxed, add).is_err() {
            return Err(Fault::TooLarge { limit: self.max });
        }
        self.own += bytes;
        Ok(())
    }

    /// Frees `bytes` that were [kept](Self::keep), because they have been sent.
    pub(super) fn release(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    pub(super) fn limit(&self) -> usize {
        self.max
    }

    /// The answer is complete, so its bytes stay counted.
    #[inline]
    pub(super) fn keep(&mut self) {
        self.own = 0;
    }
}

impl Drop for AnswerQuota {
    fn drop(&mut self) {
        if self.own > 0 {
            self.used.fetch_sub(self.own, Relaxed);
        }
    }
}
