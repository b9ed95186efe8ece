//! In which order a batch's calls may run, and which of them stand or fall together.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::transactions::AnyTransactions;
use crate::error::Refusal;

#[derive(Debug, Default)]
pub(crate) struct Flow {
    pub(crate) order: Order,
    /// For each call, those that must succeed before it. A group's first call stands for the
    /// group. The list may end early, and is empty if no call waits.
    pub(crate) parents: Vec<Vec<usize>>,
    /// Runs of calls that succeed or fail together, in ascending order.
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) group_policy: GroupPolicy,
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

    /// Refuses a batch whose `groups` promise more than this endpoint can keep.
    pub(crate) fn admit(&self, groups: &[Range<usize>]) -> Result<(), Refusal> {
        if self.transactions.is_some() || self.without_rollback {
            return Ok(());
        }
        let Some(group) = groups.iter().find(|group| group.len() > 1) else {
            return Ok(());
        };
        let message = "it starts a group of several calls, and this server has no transactions \
                       to roll one back";
        let refusal = Refusal::malformed_batch(message).with_kind("GroupsNotSupported");
        Err(refusal.in_call(group.start))
    }
}

impl Flow {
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
    #[cfg(feature = "odata")]
    Sequential,
    /// Sequential, and nothing starts after the first error.
    UntilError,
}

pub(crate) fn group_of(groups: &[Range<usize>], call: usize) -> Option<Range<usize>> {
    let next = groups.get(groups.partition_point(|group| group.end <= call));
    next.filter(|group| group.contains(&call)).cloned()
}
