//! The groups of one batch. A group's calls run one after another, and their outcomes are held back
//! until its transaction has ended.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use http::Request;
use http::request::Parts;

use super::rollback::{Cause, FinishedCall, show_failed_end, show_undone};
use super::transaction::{Scope, Transaction};
use crate::body::Payload;
use crate::dispatch::schedule::Verdict;
use crate::error::Refusal;
use crate::model::{GroupPolicy, Outcome, group_of, is_write};
use crate::runtime::Deadline;

/// What the dispatcher does next for a group.
pub(in crate::dispatch) enum Step {
    Run(usize),
    /// The final outcomes of the calls from `first` on.
    Settle {
        first: usize,
        outcomes: Vec<Outcome>,
        verdict: Verdict,
    },
}

/// The result of one of the user's transaction hooks.
enum Event {
    Began(Transaction),
    BeginFailed,
    BeginTimedOut,
    /// `after_call` has ended, and has perhaps found a reason to roll back.
    Checked(Option<Cause>),
    Committed,
    RolledBack(Cause),
    EndFailed(Refusal),
}

/// A group between its `begin` and its last outcome.
#[derive(Default)]
struct Open {
    finished: Vec<FinishedCall>,
    /// Whether the current call is a request that may change something.
    is_writing: bool,
    /// Whether the last call that ran has failed.
    has_failed: bool,
    transaction: Option<Transaction>,
    deadline: Deadline,
}

pub(in crate::dispatch) struct Groups {
    ranges: Vec<Range<usize>>,
    /// The order in which an atomic batch's calls run. Other groups run their calls in request
    /// order.
    turns: Vec<usize>,
    policy: GroupPolicy,
    batch_deadline: Deadline,
    /// The open groups, by the index of their first call.
    open: HashMap<usize, Open>,
    is_beginning: bool,
    hooks: FuturesUnordered<BoxFuture<'static, (Range<usize>, Event)>>,
    steps: VecDeque<Step>,
}

impl Groups {
    pub(in crate::dispatch) fn new(
        ranges: Vec<Range<usize>>,
        turns: Vec<usize>,
        policy: GroupPolicy,
        deadline: Deadline,
    ) -> Self {
        Self {
            ranges,
            turns,
            policy,
            batch_deadline: deadline,
            open: HashMap::new(),
            is_beginning: false,
            hooks: FuturesUnordered::new(),
            steps: VecDeque::new(),
        }
    }

    pub(in crate::dispatch) fn of(&self, call: usize) -> Option<Range<usize>> {
        group_of(&self.ranges, call)
    }

    /// Returns the position at which a call runs, if the batch is atomic.
    pub(in crate::dispatch) fn turn_of(&self, call: usize) -> Option<usize> {
        // This is the fast path for calls that run in request order.
        if self.turns.get(call) == Some(&call) {
            return Some(call);
        }
        self.turns.iter().position(|&other| other == call)
    }

    pub(in crate::dispatch) fn has_transactions(&self) -> bool {
        self.policy.transactions.is_some()
    }

    /// Returns how many groups are waiting for a hook.
    pub(in crate::dispatch) fn waiting(&self) -> usize {
        self.hooks.len()
    }

    pub(in crate::dispatch) fn next_step(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    /// Returns whether `call`, or the group that it starts, may start while `running` other calls
    /// run.
    ///
    /// Transactions and ungrouped calls take turns. Together they could deadlock: the calls could
    /// hold the app's permits while they wait for the connection that a group holds. Groups begin
    /// one at a time, so that each waits for at most one other.
    pub(in crate::dispatch) fn lets_start(&self, call: usize, running: usize) -> bool {
        let is_turn_of_groups = !self.open.is_empty();
        match self.of(call) {
            _ if !self.has_transactions() => true,
            None => !is_turn_of_groups,
            Some(group) if group.start != call => true,
            Some(_) => !self.is_beginning && (is_turn_of_groups || running == 0),
        }
    }

    /// Returns the deadline of a call's group, if it is in one.
    pub(in crate::dispatch) fn deadline(&self, call: usize) -> Option<Deadline> {
        self.open_group(call).map(|open| open.deadline)
    }

    /// Gives a call the transaction of its group, if there is one.
    pub(in crate::dispatch) fn join(&mut self, call: usize, request: &mut Request<Payload>) {
        let group = self.of(call);
        let Some(open) = group.and_then(|group| self.open.get_mut(&group.start)) else {
            return;
        };
        open.is_writing = is_write(request.method());
        if let Some(transaction) = &open.transaction {
            transaction.handle.add_to(request.extensions_mut());
        }
    }

    /// Returns the scope that a call has to run in, if its group has a transaction.
    pub(in crate::dispatch) fn scope(&self, call: usize) -> Option<Scope> {
        let transaction = self.open_group(call)?.transaction.as_ref()?;
        Some(Scope(Arc::clone(&transaction.handle)))
    }

    pub(in crate::dispatch) fn begin(&mut self, group: Range<usize>, envelope: &Arc<Parts>) {
        let Some(hook) = &self.policy.transactions else {
            return self.run(group, None);
        };
        let begin = Transaction::begin(Arc::clone(hook), Arc::clone(envelope));
        let began = self.new_deadline().race(begin);
        self.open.insert(group.start, Open::default());
        self.is_beginning = true;
        self.hooks.push(Box::pin(async move {
            let event = match began.await {
                Some(Some(transaction)) => Event::Began(transaction),
                Some(None) => Event::BeginFailed,
                None => Event::BeginTimedOut,
            };
            (group, event)
        }));
    }

    /// Takes the outcome of the group's current call.
    pub(in crate::dispatch) fn record(
        &mut self,
        group: Range<usize>,
        call: usize,
        outcome: Outcome,
    ) {
        let open = self.open.entry(group.start).or_default();
        let is_write = std::mem::take(&mut open.is_writing);
        let took_part = open.transaction.as_ref().is_none_or(Transaction::took_part);
        let passed = outcome.is_success() || (outcome.is_not_modified() && !is_write);
        open.has_failed = !passed;
        open.finished.push(FinishedCall {
            call,
            outcome,
            is_outside: is_write && !took_part,
        });
        let Some(transaction) = &open.transaction else {
            return self.proceed(group, None);
        };
        let is_usable = open.deadline.race(transaction.is_usable());
        self.hooks.push(Box::pin(async move {
            let trouble = match is_usable.await {
                Some(true) => None,
                Some(false) => Some(Cause::Transaction),
                None => Some(Cause::Deadline),
            };
            (group, Event::Checked(trouble))
        }));
    }

    /// Runs the group's next call, or ends the group. `trouble` is what `after_call` has found.
    fn proceed(&mut self, group: Range<usize>, trouble: Option<Cause>) {
        let open = self.open.entry(group.start).or_default();
        let failure = open.has_failed.then_some(Cause::Call).or(trouble);
        let next = group.start + open.finished.len();
        if failure.is_none() && next < group.end {
            return self.take_turn(next);
        }
        let Some(transaction) = open.transaction.take() else {
            return match failure {
                None => self.settle(group, Verdict::Success, Outcome::skipped),
                Some(_) => self.fail(group, Outcome::skipped),
            };
        };
        let failure = failure.or(open.deadline.has_passed().then_some(Cause::Deadline));
        // No deadline cuts this short, because only its result says what the slots must show.
        self.hooks.push(Box::pin(async move {
            let event = match (transaction.end(failure.is_none()).await, failure) {
                (Ok(()), None) => Event::Committed,
                (Ok(()), Some(cause)) => Event::RolledBack(cause),
                (Err(refusal), _) => Event::EndFailed(refusal),
            };
            (group, event)
        }));
    }

    /// Polls the transaction hooks. It is ready once a hook has ended.
    pub(in crate::dispatch) fn poll_hooks(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Poll::Ready(Some((group, event))) = self.hooks.poll_next_unpin(cx) else {
            return Poll::Pending;
        };
        if matches!(
            event,
            Event::Began(_) | Event::BeginFailed | Event::BeginTimedOut
        ) {
            self.is_beginning = false;
        }
        match event {
            Event::Began(transaction) => self.run(group, Some(transaction)),
            Event::BeginTimedOut => {
                self.fail(group, |call, _| Outcome::timed_out_before_start(call))
            }
            Event::BeginFailed => {
                self.fail_all(
                    group,
                    &Refusal::internal("the group's transaction could not begin"),
                );
            }
            Event::Checked(trouble) => self.proceed(group, trouble),
            Event::Committed => self.settle(group, Verdict::Success, Outcome::skipped),
            Event::RolledBack(cause) => self.rolled_back(group, cause),
            Event::EndFailed(refusal) => self.fail_all(group, &refusal),
        }
        Poll::Ready(())
    }

    fn rolled_back(&mut self, group: Range<usize>, cause: Cause) {
        let finished = &mut self.open.entry(group.start).or_default().finished;
        let unusable =
            || Refusal::internal("the group's transaction failed, so it was rolled back");
        // Some slot has to show the error. It is that of the calls that did not run, if there are any.
        if cause == Cause::Transaction && finished.len() == group.len() {
            return self.fail_all(group, &unusable());
        }
        show_undone(finished, cause);
        self.fail(group, |call, last| match cause {
            Cause::Call => Outcome::skipped(call, last),
            Cause::Deadline => Outcome::timed_out_before_start(call),
            Cause::Transaction => Outcome::Refused(unusable()),
        });
    }

    fn open_group(&self, call: usize) -> Option<&Open> {
        self.open.get(&self.of(call)?.start)
    }

    fn new_deadline(&self) -> Deadline {
        self.batch_deadline
            .min(Deadline::after(self.policy.timeout()))
    }

    fn run(&mut self, group: Range<usize>, transaction: Option<Transaction>) {
        let open = Open {
            transaction,
            deadline: self.new_deadline(),
            ..Open::default()
        };
        self.open.insert(group.start, open);
        self.take_turn(group.start);
    }

    fn take_turn(&mut self, turn: usize) {
        let call = self.turns.get(turn).copied().unwrap_or(turn);
        self.steps.push_back(Step::Run(call));
    }

    /// Ends the group with `refusal` in the slot of each call that depends on its transaction.
    fn fail_all(&mut self, group: Range<usize>, refusal: &Refusal) {
        show_failed_end(
            &mut self.open.entry(group.start).or_default().finished,
            refusal,
        );
        self.fail(group, |_, _| Outcome::Refused(refusal.clone()));
    }

    /// Ends the group as failed. Calls that depend on it are told of the last call that ran.
    fn fail(&mut self, group: Range<usize>, not_run: impl Fn(usize, usize) -> Outcome) {
        let last = self
            .open
            .get(&group.start)
            .and_then(|open| open.finished.last());
        let cause = last.map_or(group.start, |finished| finished.call);
        self.settle(group, Verdict::Error { cause }, not_run);
    }

    /// Ends the group. `not_run` makes the outcome of each call that has not run, from its index
    /// and that of the last call that has.
    fn settle(
        &mut self,
        group: Range<usize>,
        verdict: Verdict,
        not_run: impl Fn(usize, usize) -> Outcome,
    ) {
        let first = group.start;
        let finished = self.open.remove(&first).unwrap_or_default().finished;
        let last = finished.last().map_or(first, |finished| finished.call);
        let mut finished: HashMap<_, _> = finished
            .into_iter()
            .map(|finished| (finished.call, finished.outcome))
            .collect();
        let outcome = |call| {
            finished
                .remove(&call)
                .unwrap_or_else(|| not_run(call, last))
        };
        self.steps.push_back(Step::Settle {
            first,
            outcomes: group.map(outcome).collect(),
            verdict,
        });
    }
}
