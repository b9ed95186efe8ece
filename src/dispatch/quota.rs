//! Counts the memory that a batch's responses take.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::model::CallError;

/// A share of `max_response_bytes`. Dropping it gives its bytes back.
#[derive(Debug)]
pub(super) struct ResponseQuota {
    used: Arc<AtomicUsize>,
    max: usize,
    own: usize,
}

impl ResponseQuota {
    pub(super) fn new(max: usize) -> Self {
        Self {
            used: Arc::default(),
            max,
            own: 0,
        }
    }

    /// Returns another, empty share of the same limit.
    pub(super) fn share(&self) -> Self {
        Self {
            used: Arc::clone(&self.used),
            max: self.max,
            own: 0,
        }
    }

    /// Adds `bytes` to this share if they fit.
    #[inline]
    pub(super) fn take(&mut self, bytes: usize) -> Result<(), CallError> {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.max);
        if self.used.fetch_update(Relaxed, Relaxed, add).is_err() {
            return Err(CallError::TooLarge { limit: self.max });
        }
        self.own += bytes;
        Ok(())
    }

    /// Adds `bytes` that are in memory already, even if they do not fit.
    pub(super) fn add(&mut self, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
        self.own += bytes;
    }

    pub(super) fn is_full(&self) -> bool {
        self.used.load(Relaxed) >= self.max
    }

    /// Gives this share's bytes back.
    pub(super) fn clear(&mut self) {
        if self.own > 0 {
            self.used.fetch_sub(std::mem::take(&mut self.own), Relaxed);
        }
    }

    /// Frees `bytes` that were [kept](Self::keep), because they have been sent.
    pub(super) fn release(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    pub(super) fn limit(&self) -> usize {
        self.max
    }

    /// Keeps this share's bytes counted after it is dropped, because the response is complete.
    #[inline]
    pub(super) fn keep(&mut self) {
        self.own = 0;
    }
}

impl Drop for ResponseQuota {
    fn drop(&mut self) {
        self.clear();
    }
}
