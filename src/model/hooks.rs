//! The user's callbacks.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Method, Request, StatusCode};

use crate::body::Payload;
use crate::error::Refusal;

pub(crate) type CheckCall = dyn Fn(&Request<Payload>) -> Result<(), Refusal> + Send + Sync;
pub(crate) type CheckBatch =
    dyn Fn(&DecodedBatch) -> BoxFuture<'static, Result<(), Refusal>> + Send + Sync;
pub(crate) type OnCall = dyn Fn(&CallReport<'_>) + Send + Sync;

/// Callbacks of one kind, in the order in which they were added.
pub(crate) struct Hooks<F: ?Sized>(Vec<Arc<F>>);

impl<F: ?Sized> Hooks<F> {
    pub(crate) fn add(&mut self, hook: Arc<F>) {
        self.0.push(hook);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Arc<F>> {
        self.0.iter()
    }
}

impl<F: ?Sized> Default for Hooks<F> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<F: ?Sized> Clone for Hooks<F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<F: ?Sized> fmt::Debug for Hooks<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} hooks", self.0.len())
    }
}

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

/// How a call ended, as [`on_call`](crate::BatchLayer::on_call) sees it.
#[derive(Debug)]
pub struct CallReport<'a> {
    pub(crate) format: &'static str,
    pub(crate) index: usize,
    pub(crate) line: Option<(&'a Method, &'a str)>,
    pub(crate) status: StatusCode,
    pub(crate) duration: Duration,
}

impl CallReport<'_> {
    /// The name of the batch's format, such as `multipart` or `json`.
    pub fn format(&self) -> &'static str {
        self.format
    }

    /// The call's place in the batch, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The method, unless the call never became a request.
    pub fn method(&self) -> Option<&Method> {
        self.line.map(|(method, _)| method)
    }

    /// The path without its query, unless the call never became a request.
    pub fn path(&self) -> Option<&str> {
        self.line.map(|(_, path)| path)
    }

    /// The service's status or the layer's, such as 504 after a deadline.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The time from the call's start until its answer was read. A long body in a streamed batch
    /// counts only as far as it is read before it has to wait for its slot.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}
