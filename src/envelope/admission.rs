//! The bound on batches in flight. A batch counts until its answer has been sent or dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};

use crate::error::Refusal;

#[derive(Debug)]
pub(crate) struct BatchLimit {
    max: usize,
    in_flight: AtomicUsize,
}

impl BatchLimit {
    pub(crate) fn new(max: usize) -> Self {
        Self {
            max,
            in_flight: AtomicUsize::new(0),
        }
    }

    pub(super) fn admit(self: &Arc<Self>) -> Result<Permit, Refusal> {
        let add = |in_flight| (in_flight < self.max).then_some(in_flight + 1);
        if self.in_flight.fetch_update(Relaxed, Relaxed, add).is_ok() {
            return Ok(Permit(Arc::clone(self)));
        }
        let message = format!("the server is busy with its limit of {} batches", self.max);
        let refusal = Refusal::of(StatusCode::SERVICE_UNAVAILABLE, "TooManyBatches", message);
        Err(refusal.with_header(RETRY_AFTER, HeaderValue::from(1)))
    }
}

/// One batch's place among those in flight.
pub(super) struct Permit(Arc<BatchLimit>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}
