//! How one call's answer gets into another call.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Method;

use super::budget::ExpansionBudget;
use super::draft::Draft;
use super::outcome::Answer;
use crate::error::Refusal;

/// A call that is being completed. That may be long work, so it can yield.
pub(crate) type Filling = BoxFuture<'static, Result<Draft, Refusal>>;

/// A format's way to complete the calls that it could not make whole when it decoded them.
pub(crate) trait References: Send {
    /// Whether the call still has to be [filled](Self::fill).
    fn is_incomplete(&self, call: usize) -> bool;

    /// Whether an incomplete call has a method and a target that a batch check can be shown.
    fn has_outlines(&self) -> bool {
        true
    }

    /// How many bytes of the call's body will be shared with other calls. Each handler may copy
    /// them, so they cost memory for as long as the call runs.
    fn shared_bytes(&self, _call: usize) -> usize {
        0
    }

    /// Sees each call's method, and its path as clients know it: the `prefix` that is stripped, and the `rest`.
    fn resolved(&mut self, _call: usize, _method: &Method, _prefix: &str, _rest: &str) {}

    /// Sees each answer, and keeps what later calls need of it.
    fn keep(&mut self, call: usize, answer: &Answer);

    /// Completes a call whose parents have all succeeded.
    fn fill(&mut self, call: usize, draft: Draft, budget: Arc<ExpansionBudget>) -> Filling;
}
