//! The order in which a batch's calls may run, and which of them succeed or fail together.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::transactions::AnyTransactions;
use crate::error::Refusal;

#[derive(Debug, Default)]
pub(crate) struct Dependencies {
    pub(crate) order: Order,
    /// For each call, the calls that must succeed before it. The first call of a group represents
    /// the whole group. The list may be shorter than the batch, and is empty if no call waits.
    pub(crate) parents: Vec<Vec<usize>>,
    /// The ranges of calls that succeed or fail together, in ascending order.
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) group_policy: GroupPolicy,
    /// Whether the client wants the whole batch to be one transaction.
    pub(crate) is_atomic: bool,
}

/// How an endpoint makes its groups all-or-nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupPolicy {
    pub(crate) transactions: Option<Arc<dyn AnyTransactions>>,
    pub(crate) timeout: Option<Duration>,
    /// Whether the user accepts groups that cannot be rolled back.
    pub(crate) without_rollback: bool,
}

impl GroupPolicy {
    /// Returns the group timeout. A transaction holds a connection that others may be waiting for,
    /// so it has a timeout by default.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        let default = self
            .transactions
            .is_some()
            .then_some(Duration::from_secs(60));
        self.timeout.or(default)
    }
}

impl Dependencies {
    /// Fills in the settings that the format leaves open from the `layer`'s policy.
    pub(crate) fn inherit(&mut self, layer: &GroupPolicy) {
        let own = &mut self.group_policy;
        // An atomic batch is never served without rollback.
        if own.transactions.is_none() && (self.is_atomic || !own.without_rollback) {
            own.transactions.clone_from(&layer.transactions);
        }
        own.timeout = own.timeout.or(layer.timeout);
    }

    /// Rejects a batch that asks for guarantees which this endpoint cannot give. An atomic batch is
    /// rejected with the status `not_atomic`.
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
        if policy.without_rollback {
            return Ok(());
        }
        let Some(group) = self.groups.iter().find(|group| group.len() > 1) else {
            return Ok(());
        };
        let message = "it starts a group of several calls, and this server has no transactions \
                       to roll one back";
        let refusal = Refusal::malformed_batch(message).with_kind("GroupsNotSupported");
        Err(refusal.in_call(group.start))
    }

    /// Makes `call` wait for `parents`. This replaces any parents that it had.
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
    /// The calls run one after another, and none starts after the first error.
    UntilError,
}

pub(crate) fn group_of(groups: &[Range<usize>], call: usize) -> Option<Range<usize>> {
    let next = groups.get(groups.partition_point(|group| group.end <= call));
    next.filter(|group| group.contains(&call)).cloned()
}

/// Returns the range of the group that `call` is in, or of the call alone if it is in no group.
pub(crate) fn group_or_call(groups: &[Range<usize>], call: usize) -> Range<usize> {
    group_of(groups, call).unwrap_or(call..call + 1)
}
