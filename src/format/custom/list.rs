//! Collects the calls that a custom format has decoded, and turns them into a plan.

use std::collections::{BTreeSet, HashSet};
use std::fmt;

use super::call::{Call, size};
use super::deferred::DeferredCalls;
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::model::{Limits, Order, Plan, Root, group_or_call};

/// The list to which a [`CustomFormat`](super::CustomFormat) adds the calls of one batch, in
/// request order.
pub struct CallList {
    plan: Plan,
    /// The indexes that each call waits for. They have not been checked yet.
    parents: Vec<Vec<usize>>,
    deferred: DeferredCalls,
    own_parameters: Vec<String>,
    group_names: HashSet<String>,
    open_group: Option<String>,
    /// How many more bytes the calls may hold before they are larger than the envelope.
    unexpanded: usize,
    /// The first error of `push`. It rejects the batch even if the format ignores it.
    refusal: Option<Refusal>,
}

impl CallList {
    pub(super) fn new(limits: Limits, envelope_len: usize) -> Self {
        Self {
            plan: Plan::new(limits),
            parents: Vec::new(),
            deferred: DeferredCalls::default(),
            own_parameters: Vec::new(),
            group_names: HashSet::new(),
            open_group: None,
            unexpanded: envelope_len,
            refusal: None,
        }
    }

    /// Adds a call, and returns its index.
    ///
    /// This fails once the batch is over a limit, or if the calls of a group are not adjacent. The
    /// batch is then rejected, so the format can stop decoding.
    pub fn push(&mut self, call: Call) -> Result<usize, Refusal> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        self.add(call)
            .inspect_err(|refusal| self.refusal = Some(refusal.clone()))
    }

    /// Resolves both `/a` and `a` under `path`, as
    /// [`Multipart::root`](crate::format::Multipart::root) does. This sets a base, and does not
    /// confine a path that a client has chosen.
    pub fn root(&mut self, path: &str) {
        self.plan.targets.root = Root::path(path);
    }

    /// Runs the calls one after another, and goes on after a call that fails.
    pub fn in_order(&mut self) {
        self.plan.dependencies.order = Order::Sequential;
    }

    /// Makes the whole batch one [transaction](crate::manual::transactions). Its calls run in
    /// order, except that a call's parents come before it. If there are no transactions, the batch
    /// is rejected.
    pub fn atomic(&mut self) {
        self.plan.dependencies.is_atomic = true;
    }

    /// Names a parameter of the envelope's query that belongs to the format, so that calls do not
    /// inherit it.
    pub fn own_parameter(&mut self, name: &str) {
        self.own_parameters.push(name.to_owned());
    }

    /// Runs each [group](Call::group) in a transaction of `hook`, instead of one of the
    /// [layer's](crate::BatchLayer::transactions).
    #[cfg(feature = "tokio")]
    pub fn transactions(&mut self, hook: impl crate::format::Transactions) {
        self.plan.dependencies.group_policy.transactions = Some(std::sync::Arc::new(hook));
    }

    /// Sets the timeout of a group's transaction. It applies once to `begin`, and once to all the
    /// group's calls together. A group that runs out of time is rolled back, and its slots get 504.
    /// The default is the [layer's setting](crate::BatchLayer::group_timeout).
    #[cfg(feature = "tokio")]
    pub fn group_timeout(&mut self, timeout: std::time::Duration) {
        self.plan.dependencies.group_policy.timeout = Some(timeout);
    }

    fn add(&mut self, mut call: Call) -> Result<usize, Refusal> {
        if call.deferred.is_none() {
            call = call.change(|draft| Ok(draft.decode_transfer_encoding()?));
        }
        let index = self.plan.calls.next_index()?;
        let size = call.draft.as_ref().map_or(0, size);
        self.plan
            .budget
            .spend(size.saturating_sub(self.unexpanded), "the calls")?;
        self.unexpanded = self.unexpanded.saturating_sub(size);
        if let Some(deferred) = call.deferred {
            self.deferred.add(index, deferred, call.group.clone());
        }
        self.join(index, call.group)?;
        self.parents.push(call.parents);
        self.plan
            .calls
            .push(call.id.as_deref().map(str::as_bytes), call.draft);
        Ok(index)
    }

    fn join(&mut self, call: usize, group: Option<String>) -> Result<(), Refusal> {
        let groups = &mut self.plan.dependencies.groups;
        match (&group, groups.last_mut()) {
            (None, _) => {}
            (Some(_), Some(open)) if group == self.open_group => open.end += 1,
            (Some(name), _) if self.group_names.insert(name.clone()) => groups.push(call..call + 1),
            (Some(name), _) => {
                let message = format!("the calls of the group {} are not adjacent", quote(name));
                return Err(Refusal::bad_dependency(message).in_call(call));
            }
        }
        self.open_group = group;
        Ok(())
    }

    pub(super) fn into_plan(mut self, head: Head<'_>) -> Result<Plan, Refusal> {
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        let groups = self.plan.dependencies.groups.clone();
        let mut waits = BTreeSet::new();
        for (call, parents) in self.parents.iter().enumerate() {
            let own = group_or_call(&groups, call);
            for &parent in parents {
                if parent >= self.parents.len() {
                    let message = format!("it depends on the index {parent}, which no call has");
                    return Err(Refusal::bad_dependency(message).in_call(call));
                }
                // A wait for an earlier call of the same group is implied. One for a later call is
                // a cycle.
                if !(own.start..call).contains(&parent) {
                    waits.insert(group_or_call(&groups, parent).start);
                }
            }
            if own.end == call + 1 && !waits.is_empty() {
                self.plan
                    .dependencies
                    .set_parents(own.start, std::mem::take(&mut waits));
            }
        }
        if !self.deferred.is_empty() {
            self.plan.references = Some(Box::new(self.deferred));
        }
        self.plan.targets.query = Some(head.query_without(&self.own_parameters));
        self.plan.may_be_empty = true;
        Ok(self.plan)
    }
}

impl fmt::Debug for CallList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallList")
            .field("len", &self.parents.len())
            .finish_non_exhaustive()
    }
}
