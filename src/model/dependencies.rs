//! In which order a batch's calls may run, and which of them stand or fall together.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::transactions::AnyTransactions;
use crate::error::Refusal;

#[derive(Debug, Default)]
pub(crate) struct Dependencies {
    pub(crate) order: Order,
    /// For each call, those that must succeed before it. A group's first call stands for the
    /// group. The list may end early, and is empty if no call waits.
    pub(crate) parents: Vec<Vec<usize>>,
    /// Runs of calls that succeed or fail together, in ascending order.
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) group_policy: GroupPolicy,
    /// Whether the client wants the whole batch to be one transaction.
    pub(crate) is_atomic: bool,
}

/// How an endpoint keeps a group's promise of all or nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupPolicy {
    pub(crate) transactions: Option<Arc<dyn AnyTransactions>>,
    pub(crate) timeout: Option<Duration>,
    /// Whether the user accepts groups that nothing can undo.
    pub(crate) without_rollback: bool,
}

impl GroupPolicy {
    /// A transaction holds a connection that others may be waiting for, so it has a limit by
    /// default.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        let default = self
            .transactions
            .is_some()
            .then_some(Duration::from_secs(60));
        self.timeout.or(default)
    }
}

impl Dependencies {
    /// Takes from the `layer`'s policy what the format's leaves open.
    pub(crate) fn inherit(&mut self, layer: &GroupPolicy) {
        let own = &mut self.group_policy;
        // An atomic batch is never served without rollback.
        if own.transactions.is_none() && (self.is_atomic || !own.without_rollback) {
            own.transactions.clone_from(&layer.transactions);
        }
        own.timeout = own.timeout.or(layer.timeout);
    }

    /// Refuses a batch that asks for more than this endpoint can keep. One that is atomic is
    /// refused with `not_atomic`.
    pub(crate) fn check_supported(&self, not_atomic: StatusCode) -> Result<(), Refusal> {
        let policy = &self.group_policy;
        if policy.transactions.is_some() {
            return Ok(());
        }
        if self.is_atomic {
            let message =
                "the batch is atomic, and this server has no transactions to roll it back";
            return Err(Refusal::of(not_atomic, "AtomicNotSupported", message));
        }
        let several = self.groups.iter().find(|group| group.len() > 1);
        let Some(group) = several.filter(|_| !policy.without_rollback) else {
            return Ok(());
        };
        let message = "it starts a group of several calls, and this server has no transactions \
                       to roll one back";
        let refusal = Refusal::malformed_batch(message).with_kind("GroupsNotSupported");
        Err(refusal.in_call(group.start))
    }

    /// Makes `call` wait for `parents`, in place of any that it had.
    pub(crate) fn set_parents(&mut self, call: usize, parents: impl IntoIterator<Item = usize>) {
        if self.parents.len() <= call {
            self.parents.resize_with(call + 1, Vec::new);
        }
        self.parents[call] = parents.into_iter().collect();
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Order {
    #[default]
    Any,
    Sequential,
    /// Sequential, and nothing starts after the first error.
    UntilError,
}

pub(crate) fn group_of(groups: &[Range<usize>], call: usize) -> Option<Range<usize>> {
    let next = groups.get(groups.partition_point(|group| group.end <= call));
    next.filter(|group| group.contains(&call)).cloned()
}

/// The group that `call` is in, or else the call alone.
pub(crate) fn run_of(groups: &[Range<usize>], call: usize) -> Range<usize> {
    group_of(groups, call).unwrap_or(call..call + 1)
}
