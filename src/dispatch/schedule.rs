//! Decides which call may start next. It uses no I/O, no clock and no recursion.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use crate::error::Refusal;
use crate::model::{Order, Outcome, group_or_call};

#[derive(Debug)]
pub(super) struct Schedule {
    queue: Queue,
    order: Order,
    /// The call whose error has ended the batch.
    stopped_by: Option<usize>,
}

/// How a call or a group has ended, as far as later calls are concerned.
#[derive(Clone, Copy, Debug)]
pub(super) enum Verdict {
    Success,
    /// A 3xx status keeps dependent calls from running, but does not stop the batch.
    Redirect,
    /// `cause` is the index of the call that failed.
    Error {
        cause: usize,
    },
}

impl Verdict {
    #[inline]
    pub(super) fn of(call: usize, outcome: &Outcome) -> Self {
        if outcome.is_success() {
            Self::Success
        } else if outcome.is_error() {
            Self::Error { cause: call }
        } else {
            Self::Redirect
        }
    }
}

#[derive(Debug)]
enum Queue {
    /// No call waits for another.
    Flat(Range<usize>),
    Graph {
        nodes: Vec<Node>,
        /// The calls whose parents have all ended.
        ready: BinaryHeap<Reverse<Ranked>>,
    },
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked {
    rank: usize,
    call: usize,
}

#[derive(Clone, Debug, Default)]
struct Node {
    children: Vec<usize>,
    failed_parent: Option<usize>,
    /// How many parents have not ended.
    waiting: usize,
    rank: usize,
}

impl Schedule {
    /// Creates a schedule. `parents` lists each call's parents, and may end early. A cycle is an
    /// error.
    pub(super) fn new(
        calls: usize,
        order: Order,
        parents: Vec<Vec<usize>>,
    ) -> Result<Self, Refusal> {
        let queue = if parents.is_empty() {
            Queue::Flat(0..calls)
        } else {
            graph(calls, parents)?
        };
        Ok(Self {
            queue,
            order,
            stopped_by: None,
        })
    }

    #[inline]
    pub(super) fn is_sequential(&self) -> bool {
        self.order != Order::Any
    }

    /// Returns the first call whose parents have all ended.
    #[inline]
    pub(super) fn peek(&self) -> Option<usize> {
        match &self.queue {
            Queue::Flat(calls) => calls.clone().next(),
            Queue::Graph { ready, .. } => ready.peek().map(|first| first.0.call),
        }
    }

    /// Takes the call that [`peek`](Self::peek) gave. Returns a call whose failure keeps it from
    /// running, if there is one.
    #[inline]
    pub(super) fn take(&mut self) -> Option<usize> {
        let failed_parent = match &mut self.queue {
            Queue::Flat(calls) => {
                calls.next();
                None
            }
            Queue::Graph { nodes, ready } => nodes[ready.pop()?.0.call].failed_parent,
        };
        failed_parent.or(self.stopped_by)
    }

    #[inline]
    pub(super) fn is_parent(&self, call: usize) -> bool {
        matches!(&self.queue, Queue::Graph { nodes, .. } if !nodes[call].children.is_empty())
    }

    /// Returns a call's position in request order, after parents have been moved before their
    /// children.
    pub(super) fn rank(&self, call: usize) -> usize {
        match &self.queue {
            Queue::Flat(_) => call,
            Queue::Graph { nodes, .. } => nodes[call].rank,
        }
    }

    /// Releases the calls that wait for `call`, or for the group that starts with it.
    #[inline]
    pub(super) fn end(&mut self, call: usize, verdict: Verdict) {
        let failed = match verdict {
            Verdict::Success => None,
            Verdict::Redirect => Some(call),
            Verdict::Error { cause } => {
                if self.order == Order::UntilError {
                    self.stopped_by.get_or_insert(cause);
                }
                Some(cause)
            }
        };
        if let Queue::Graph { nodes, ready } = &mut self.queue {
            release_children(nodes, ready, call, failed);
        }
    }
}

fn release_children(
    nodes: &mut [Node],
    ready: &mut BinaryHeap<Reverse<Ranked>>,
    call: usize,
    failed: Option<usize>,
) {
    for child in std::mem::take(&mut nodes[call].children) {
        let node = &mut nodes[child];
        node.failed_parent = node.failed_parent.or(failed);
        node.waiting -= 1;
        if node.waiting == 0 {
            ready.push(Reverse(Ranked {
                rank: node.rank,
                call: child,
            }));
        }
    }
}

fn graph(calls: usize, mut parents: Vec<Vec<usize>>) -> Result<Queue, Refusal> {
    parents.resize_with(calls, Vec::new);
    let mut nodes = vec![Node::default(); calls];
    let mut ready = BinaryHeap::new();
    for (rank, call) in parents_first(&parents)?.into_iter().enumerate() {
        nodes[call].rank = rank;
        nodes[call].waiting = parents[call].len();
        if parents[call].is_empty() {
            ready.push(Reverse(Ranked { rank, call }));
        }
        for parent in std::mem::take(&mut parents[call]) {
            nodes[parent].children.push(call);
        }
    }
    Ok(Queue::Graph { nodes, ready })
}

/// Returns the calls in request order, except that each parent is moved before its first child.
fn parents_first(parents: &[Vec<usize>]) -> Result<Vec<usize>, Refusal> {
    #[derive(Clone, Copy, PartialEq)]
    enum Visit {
        New,
        OnPath,
        Done,
    }
    let mut visits = vec![Visit::New; parents.len()];
    let mut unvisited: Vec<_> = parents.iter().map(|parents| parents.iter()).collect();
    let (mut sorted, mut path) = (Vec::with_capacity(parents.len()), Vec::new());
    for start in 0..parents.len() {
        if visits[start] == Visit::New {
            path.push(start);
        }
        while let Some(&call) = path.last() {
            visits[call] = Visit::OnPath;
            let Some(&parent) = unvisited[call].next_back() else {
                visits[call] = Visit::Done;
                sorted.push(call);
                path.pop();
                continue;
            };
            match visits[parent] {
                Visit::New => path.push(parent),
                Visit::Done => {}
                Visit::OnPath => {
                    let message = format!("it is in a dependency cycle with call {}", parent + 1);
                    return Err(Refusal::bad_dependency(message).in_call(call));
                }
            }
        }
    }
    Ok(sorted)
}

/// Returns the order in which an atomic batch runs. It is request order, except that whatever a
/// call or a group waits for comes before it.
pub(super) fn atomic_order(
    calls: usize,
    mut parents: Vec<Vec<usize>>,
    groups: &[Range<usize>],
) -> Result<Vec<usize>, Refusal> {
    parents.resize_with(calls, Vec::new);
    for parent in parents.iter_mut().flatten() {
        *parent = group_or_call(groups, *parent).end - 1;
    }
    for call in groups.iter().flat_map(|group| group.clone().skip(1)) {
        parents[call].push(call - 1);
    }
    parents_first(&parents)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes every call that may start, each with the call that keeps it from running.
    fn take_all(schedule: &mut Schedule) -> Vec<(usize, Option<usize>)> {
        std::iter::from_fn(|| Some((schedule.peek()?, schedule.take()))).collect()
    }

    #[test]
    fn a_call_starts_once_all_its_parents_have_ended() {
        let mut schedule = Schedule::new(3, Order::Any, vec![vec![1, 2]]).unwrap();
        assert_eq!(take_all(&mut schedule).len(), 2);

        schedule.end(1, Verdict::Success);
        assert_eq!(take_all(&mut schedule), []);

        schedule.end(2, Verdict::Success);
        assert_eq!(take_all(&mut schedule), [(0, None)]);
    }

    #[test]
    fn a_redirect_skips_a_child_but_does_not_stop_the_batch() {
        let mut schedule = Schedule::new(3, Order::UntilError, vec![vec![], vec![0]]).unwrap();
        schedule.take();

        schedule.end(0, Verdict::Redirect);

        assert_eq!(take_all(&mut schedule), [(1, Some(0)), (2, None)]);
    }

    #[test]
    fn an_error_stops_a_batch_that_runs_until_one() {
        let mut schedule = Schedule::new(3, Order::UntilError, Vec::new()).unwrap();
        schedule.take();

        schedule.end(0, Verdict::Error { cause: 0 });

        assert_eq!(take_all(&mut schedule), [(1, Some(0)), (2, Some(0))]);
    }

    #[test]
    fn a_cycle_is_rejected() {
        let refusal = Schedule::new(2, Order::Any, vec![vec![1], vec![0]]).unwrap_err();

        assert_eq!(refusal.kind(), "BadDependency");
    }

    #[test]
    fn an_atomic_batch_runs_a_whole_group_before_the_call_that_waits_for_it() {
        let order = atomic_order(5, vec![vec![1]], &[1..3, 3..5]).unwrap();

        assert_eq!(order, [1, 2, 0, 3, 4]);
    }
}
