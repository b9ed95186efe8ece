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

/// A batch before any of its calls has run, as [`check_batch`](crate::BatchLayer::check_batch) sees
/// it.
#[derive(Clone, Debug)]
pub struct DecodedBatch {
    pub(crate) envelope: Arc<Parts>,
    pub(crate) calls: Arc<Vec<Request<Payload>>>,
    pub(crate) size: usize,
}

impl DecodedBatch {
    /// Returns the envelope's head, with the extensions that outer layers put there.
    pub fn envelope(&self) -> &Parts {
        &self.envelope
    }

    /// Returns the number of calls, including malformed ones.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Returns the well-formed calls, in request order. Each has a [`CallInfo`](crate::CallInfo).
    ///
    /// References to the responses of other calls are not filled in yet, and calls that a custom
    /// format has deferred are missing. Access rules therefore belong in
    /// [`check_call`](crate::BatchLayer::check_call).
    pub fn calls(&self) -> &[Request<Payload>] {
        &self.calls
    }
}

/// How a call ended, as [`on_call`](crate::BatchLayer::on_call) sees it.
#[doc(alias = "metrics")]
#[derive(Debug)]
pub struct CallReport<'a> {
    pub(crate) format: &'static str,
    pub(crate) index: usize,
    pub(crate) line: Option<(&'a Method, &'a str)>,
    pub(crate) status: StatusCode,
    pub(crate) duration: Duration,
}

impl CallReport<'_> {
    /// Returns the name of the batch's format, such as `multipart` or `json`.
    pub fn format(&self) -> &'static str {
        self.format
    }

    /// Returns the call's index in the batch, starting at 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Returns the call's method, or `None` if the call never became a request.
    pub fn method(&self) -> Option<&Method> {
        self.line.map(|(method, _)| method)
    }

    /// Returns the call's path without its query, or `None` if the call never became a request.
    pub fn path(&self) -> Option<&str> {
        self.line.map(|(_, path)| path)
    }

    /// Returns the call's status. It comes from the service or from the layer, such as 504 after a
    /// timeout.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// Returns the time from the call's start until its response was read. In a streamed batch, a
    /// long body counts only until it has to wait for its slot. The time is zero on
    /// wasm32-unknown-unknown, which has no clock.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}
