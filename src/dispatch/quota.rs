//! The bytes that a batch's answers may take in all.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::StatusCode;

use crate::error::Refusal;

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

    /// Adds `bytes` to this share if they fit, and says so.
    #[inline]
    pub(super) fn take(&mut self, bytes: usize) -> bool {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.max);
        let fits = self.used.fetch_update(Relaxed, Relaxed, add).is_ok();
        self.own += if fits { bytes } else { 0 };
        fits
    }

    /// The answer is complete, so its bytes stay counted.
    #[inline]
    pub(super) fn keep(&mut self) {
        self.own = 0;
    }

    /// What a slot says in place of an answer with `status` that did not fit.
    #[cold]
    pub(super) fn refusal(&self, status: StatusCode) -> Refusal {
        let (status, max) = (status.as_u16(), self.max);
        let message = format!(
            "the call ran and answered {status}, but the batch's answers are over the limit of \
             {max} bytes"
        );
        Refusal::of(StatusCode::INSUFFICIENT_STORAGE, "AnswersTooLarge", message)
    }
}

impl Drop for AnswerQuota {
    fn drop(&mut self) {
        if self.own > 0 {
            self.used.fetch_sub(self.own, Relaxed);
        }
    }
}
