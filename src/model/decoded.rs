//! A batch as the user's batch checks see it.

use std::sync::Arc;

use http::Request;
use http::request::Parts;

use crate::body::Payload;

/// A batch of which no call has run, as [`check_batch`](crate::BatchLayer::check_batch) sees it.
#[derive(Clone, Debug)]
pub struct DecodedBatch {
    pub(crate) envelope: Arc<Parts>,
    pub(crate) calls: Arc<Vec<Request<Payload>>>,
    pub(crate) size: usize,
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
    /// References to other calls' answers are not filled in yet, and calls that a custom format has
    /// deferred are missing. So access rules belong in [`check_call`](crate::BatchLayer::check_call).
    pub fn calls(&self) -> &[Request<Payload>] {
        &self.calls
    }
}
