//! Builds the calls that a custom format has deferred, once their parents have responded.

use std::collections::HashMap;
use std::future::ready;
use std::sync::{Arc, PoisonError};

use bytes::Bytes;
use http::Response;

use super::call::{Deferred, size};
use super::guarded;
use crate::error::{Refusal, quote};
use crate::model::{BufferedResponse, Draft, ExpansionBudget, Filling, References};
use crate::wire::uri::{dot_segments, split_target};

/// The deferred calls of one batch.
#[derive(Default)]
pub(super) struct DeferredCalls {
    /// Each deferred call by its index, with the name of its group.
    calls: HashMap<usize, (Deferred, Option<String>)>,
    /// It has an entry for each call whose response is wanted.
    responses: HashMap<usize, Response<Bytes>>,
}

impl DeferredCalls {
    pub(super) fn add(&mut self, call: usize, deferred: Deferred, group: Option<String>) {
        for &source in &deferred.sources {
            self.responses.entry(source).or_default();
        }
        self.calls.insert(call, (deferred, group));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    fn make(&mut self, call: usize) -> Result<Draft, Refusal> {
        let twice = || Refusal::internal("the deferred call was built twice");
        let (Deferred { sources, make }, group) = self.calls.remove(&call).ok_or_else(twice)?;
        let responses = Vec::from_iter(sources.iter().map(|source| self.responses[source].clone()));
        let make = make.into_inner().unwrap_or_else(PoisonError::into_inner);
        let made = guarded(FAILED, || make(&responses))?;
        // The schedule is fixed by now, and ignoring a new group or parent would hide the mistake.
        let changes_the_schedule = made.deferred.is_some()
            || made.group.is_some_and(|own| Some(own) != group)
            || made.parents.iter().any(|parent| !sources.contains(parent));
        if changes_the_schedule {
            tracing::error!(
                "the closure of a deferred call has returned a call with a new group or new \
                 parents: set those on the deferred call itself"
            );
            return Err(Refusal::internal(FAILED));
        }
        made.draft
    }
}

const FAILED: &str = "the server failed while building the call";

impl References for DeferredCalls {
    fn is_incomplete(&self, call: usize) -> bool {
        self.calls.contains_key(&call)
    }

    fn can_build_before_filling(&self) -> bool {
        false
    }

    fn keep(&mut self, call: usize, response: &BufferedResponse) {
        if let Some(kept) = self.responses.get_mut(&call) {
            *kept.status_mut() = response.status;
            *kept.headers_mut() = response.headers.clone();
            *kept.body_mut() = response.body.to_bytes();
        }
    }

    fn fill(&mut self, call: usize, early: Draft, budget: Arc<ExpansionBudget>) -> Filling {
        let made = self.make(call).and_then(|mut draft| {
            budget.spend(size(&draft), "deferred calls")?;
            // A parent's data could otherwise move the call to another route.
            if dot_segments(split_target(&draft.target).0) > 0 {
                return Err(Refusal::bad_reference(format!(
                    "the deferred call's target {} has a `.` or `..` segment",
                    quote(&draft.target)
                )));
            }
            add_early(&mut draft, early);
            draft.decode_transfer_encoding()?;
            Ok(draft)
        });
        Box::pin(ready(made))
    }
}

/// Adds what was set on the call while it was deferred.
fn add_early(made: &mut Draft, early: Draft) {
    made.headers.extend(early.headers);
    if !early.body.is_empty() {
        made.body = early.body;
    }
    if let Some(not_inherited) = early.not_inherited {
        made.not_inherited
            .get_or_insert_default()
            .headers
            .extend(not_inherited.headers);
    }
}
