//! The user's callbacks.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Request;

use super::decoded::DecodedBatch;
use super::report::CallReport;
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
