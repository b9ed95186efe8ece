//! The groups of one batch: which of them may begin, and which calls they are waiting for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::Request;
use http::request::Parts;

use super::run::{EndedGroup, Group, GroupCall};
use crate::body::Payload;
use crate::model::{GroupPolicy, Outcome, group_of, is_write};
use crate::runtime::Deadline;

/// What the dispatcher does next for a group.
pub(in crate::dispatch) enum Step {
    Run(usize),
    End(EndedGroup),
}

pub(in crate::dispatch) struct Groups {
    ranges: Vec<Range<usize>>,
    /// The order in which an atomic batch's calls run. It is empty for other groups, which run their
    /// calls in request order.
    atomic_order: Vec<usize>,
    policy: GroupPolicy,
    batch_deadline: Deadline,
    /// The calls that groups have asked for, and that have not started.
    queued: mpsc::Receiver<GroupCall>,
    queue: mpsc::Sender<GroupCall>,
    /// The calls that have started, by index. Each open group has at most one.
    running: BTreeMap<usize, GroupCall>,
    /// The groups that have started and not ended.
    open: FuturesUnordered<BoxFuture<'static, EndedGroup>>,
    /// The group that is waiting for its transaction to begin.
    beginning: Option<Range<usize>>,
}

impl Groups {
    pub(in crate::dispatch) fn new(
        ranges: Vec<Range<usize>>,
        atomic_order: Vec<usize>,
        policy: GroupPolicy,
        batch_deadline: Deadline,
    ) -> Self {
        let (queue, queued) = mpsc::channel();
        Self {
            ranges,
            atomic_order,
            policy,
            batch_deadline,
            queued,
            queue,
            running: BTreeMap::new(),
            open: FuturesUnordered::new(),
            beginning: None,
        }
    }

    pub(in crate::dispatch) fn of(&self, call: usize) -> Option<Range<usize>> {
        group_of(&self.ranges, call)
    }

    /// Returns the position at which a call runs, if the batch is atomic.
    pub(in crate::dispatch) fn atomic_position(&self, call: usize) -> Option<usize> {
        // Most calls run in request order, and then no search is needed.
        if self.atomic_order.get(call) == Some(&call) {
            return Some(call);
        }
        self.atomic_order.iter().position(|&other| other == call)
    }

    pub(in crate::dispatch) fn has_transactions(&self) -> bool {
        self.policy.transactions.is_some()
    }

    /// Returns how many groups are open but have no call running, as when they wait for a hook.
    pub(in crate::dispatch) fn waiting(&self) -> usize {
        self.open.len() - self.running.len()
    }

    /// Returns whether `call`, or the group that it starts, may start while `running` other calls
    /// run.
    ///
    /// Transactions and ungrouped calls never run at once. Together they could deadlock: the calls could
    /// hold the app's permits while they wait for the connection that a group holds. Groups begin
    /// one at a time, so that each waits for at most one other.
    pub(in crate::dispatch) fn lets_start(&self, call: usize, running: usize) -> bool {
        let has_open_group = !self.open.is_empty();
        match self.of(call) {
            _ if !self.has_transactions() => true,
            None => !has_open_group,
            Some(group) if group.start != call => true,
            Some(_) => self.beginning.is_none() && (has_open_group || running == 0),
        }
    }

    /// Starts the group of these `calls`.
    pub(in crate::dispatch) fn start(&mut self, calls: Range<usize>, envelope: &Arc<Parts>) {
        let order = if self.atomic_order.is_empty() {
            calls.clone().collect()
        } else {
            self.atomic_order.clone()
        };
        self.beginning = Some(calls.clone());
        let group = Group {
            calls,
            order,
            policy: self.policy.clone(),
            batch_deadline: self.batch_deadline,
            envelope: Arc::clone(envelope),
            dispatcher: self.queue.clone(),
        };
        self.open.push(group.run().boxed());
    }

    /// Polls the open groups, until one asks for a call or ends.
    pub(in crate::dispatch) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        let (index, step) = if let Poll::Ready(Some(ended)) = self.open.poll_next_unpin(cx) {
            (ended.first, Step::End(ended))
        } else if let Ok(call) = self.queued.try_recv() {
            let index = call.index;
            self.running.insert(index, call);
            (index, Step::Run(index))
        } else {
            return Poll::Pending;
        };
        self.beginning.take_if(|group| group.contains(&index));
        Poll::Ready(step)
    }

    /// Returns what a call that has started gets from its group, if it is in one.
    pub(in crate::dispatch) fn running(&self, index: usize) -> Option<&GroupCall> {
        self.running.get(&index)
    }

    /// Gives a call the transaction of its group, if there is one.
    pub(in crate::dispatch) fn join(&mut self, index: usize, request: &mut Request<Payload>) {
        let Some(call) = self.running.get_mut(&index) else {
            return;
        };
        call.is_write = is_write(request.method());
        if let Some(transaction) = &call.transaction {
            transaction.add_to(request.extensions_mut());
        }
    }

    /// Hands the outcome of a call to its group.
    pub(in crate::dispatch) fn call_ended(&mut self, index: usize, outcome: Outcome) {
        let call = self.running.remove(&index);
        let call = call.expect("a group's call starts only when the group asks for it");
        let _ = call.reply.send((outcome, call.is_write));
    }
}
