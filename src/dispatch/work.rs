//! A batch that is ready to run.

use std::ops::Range;

use super::group::Groups;
use super::schedule::{Schedule, parents_first};
use crate::error::Refusal;
use crate::model::{Dependencies, Order, run_of};
use crate::request::Calls;
use crate::runtime::Deadline;

pub(crate) struct Work {
    pub(crate) calls: Calls,
    pub(super) schedule: Schedule,
    pub(super) groups: Option<Box<Groups>>,
    pub(super) deadline: Deadline,
}

impl Work {
    /// A cycle in the `flow` is refused.
    pub(crate) fn new(
        calls: Calls,
        mut dependencies: Dependencies,
        deadline: Deadline,
    ) -> Result<Self, Refusal> {
        let mut turns = Vec::new();
        if dependencies.is_atomic && calls.len() > 0 {
            turns = atomic_order(
                calls.len(),
                std::mem::take(&mut dependencies.parents),
                &dependencies.groups,
            )?;
            dependencies.order = Order::Any;
            dependencies.groups.clear();
            dependencies.groups.push(0..calls.len());
        }
        let has_groups = !dependencies.groups.is_empty();
        let groups = || {
            Box::new(Groups::new(
                dependencies.groups,
                turns,
                dependencies.group_policy,
                deadline,
            ))
        };
        Ok(Self {
            schedule: Schedule::new(calls.len(), dependencies.order, dependencies.parents)?,
            groups: has_groups.then(groups),
            calls,
            deadline,
        })
    }
}

/// The calls as they stand, except that what a call or a group waits for comes before it.
fn atomic_order(
    calls: usize,
    mut parents: Vec<Vec<usize>>,
    groups: &[Range<usize>],
) -> Result<Vec<usize>, Refusal> {
    parents.resize_with(calls, Vec::new);
    for parent in parents.iter_mut().flatten() {
        *parent = run_of(groups, *parent).end - 1;
    }
    for call in groups.iter().flat_map(|group| group.clone().skip(1)) {
        parents[call].push(call - 1);
    }
    parents_first(&parents)
}
