//! Which call may start next. No I/O, no clock and no recursion.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::error::Refusal;

#[derive(Debug)]
pub(crate) enum Schedule {
    /// No call waits for another.
    Flat(std::ops::Range<usize>),
    Graph {
        nodes: Vec<Node>,
        /// Ranks and indexes of the calls whose parents have all ended.
        ready: BinaryHeap<Reverse<(usize, usize)>>,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    parents: Vec<usize>,
    children: Vec<usize>,
    failed_parent: Option<usize>,
    waiting: usize,
    /// The place in request order, once parents are moved before their first child.
    rank: Option<usize>,
    seen: bool,
}

impl Schedule {
    /// `waits` holds pairs of a call and a parent. A cycle is refused.
    pub(crate) fn new(calls: usize, waits: &[(usize, usize)]) -> Result<Self, Refusal> {
        if waits.is_empty() {
            return Ok(Self::Flat(0..calls));
        }
        let mut nodes = vec![Node::default(); calls];
        for &(call, parent) in waits {
            nodes[call].parents.push(parent);
            nodes[call].waiting += 1;
            nodes[parent].children.push(call);
        }
        let (mut ready, mut path, mut rank) = (BinaryHeap::new(), Vec::new(), 0);
        for call in 0..calls {
            if !nodes[call].seen {
                path.push(call);
            }
            while let Some(&call) = path.last() {
                nodes[call].seen = true;
                match nodes[call].parents.pop() {
                    Some(parent) if !nodes[parent].seen => path.push(parent),
                    Some(parent) if nodes[parent].rank.is_some() => {}
                    Some(parent) => {
                        let message =
                            format!("it is in a dependency cycle with call {}", parent + 1);
                        return Err(Refusal::bad_dependency(message).in_call(call));
                    }
                    None => {
                        nodes[call].rank = Some(rank);
                        if nodes[call].waiting == 0 {
                            ready.push(Reverse((rank, call)));
                        }
                        rank += 1;
                        path.pop();
                    }
                }
            }
        }
        Ok(Self::Graph { nodes, ready })
    }

    /// A call whose parents have all ended, and one of them that failed, if any did.
    #[inline]
    pub(super) fn next(&mut self) -> Option<(usize, Option<usize>)> {
        match self {
            Self::Flat(calls) => Some((calls.next()?, None)),
            Self::Graph { nodes, ready } => {
                let Reverse((_, call)) = ready.pop()?;
                Some((call, nodes[call].failed_parent))
            }
        }
    }

    #[inline]
    pub(super) fn is_parent(&self, call: usize) -> bool {
        matches!(self, Self::Graph { nodes, .. } if !nodes[call].children.is_empty())
    }

    #[inline]
    pub(super) fn end(&mut self, call: usize, succeeded: bool) {
        let Self::Graph { nodes, ready } = self else {
            return;
        };
        for child in std::mem::take(&mut nodes[call].children) {
            let node = &mut nodes[child];
            if !succeeded {
                node.failed_parent.get_or_insert(call);
            }
            node.waiting -= 1;
            if node.waiting == 0 {
                ready.push(Reverse((node.rank.unwrap_or(child), child)));
            }
        }
    }
}
