//! In which order a batch's calls may run, and which of them stand or fall together.

use std::ops::Range;
use std::sync::Arc;

use super::transactions::AnyTransactions;

#[derive(Debug, Default)]
pub(crate) struct Flow {
    pub(crate) order: Order,
    /// For each call, those that must succeed before it. A group's first call stands for the
    /// group. The list may end early, and is empty if no call waits.
    pub(crate) parents: Vec<Vec<usize>>,
    /// Runs of calls that succeed or fail together, in ascending order.
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) transactions: Option<Arc<dyn AnyTransactions>>,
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
    Sequential,
    /// Sequential, and nothing starts after the first error.
    UntilError,
}

pub(crate) fn group_of(groups: &[Range<usize>], call: usize) -> Option<Range<usize>> {
    let next = groups.get(groups.partition_point(|group| group.end <= call));
    next.filter(|group| group.contains(&call)).cloned()
}
