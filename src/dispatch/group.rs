//! Calls that succeed or fail together. A group's calls run one after another, and their outcomes
//! are held back until its transaction has ended.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use http::request::Parts;
use http::{Extensions, StatusCode};

use super::transaction::Transaction;
use crate::error::Refusal;
use crate::model::{GroupPolicy, Outcome, group_of};
use crate::runtime::Deadline;

/// What the dispatcher does next for a group.
pub(super) enum Step {
    Run(usize),
    /// The final outcomes of the calls from `first` on.
    Settle {
        first: usize,
        outcomes: Vec<Outcome>,
    },
}

/// What a hook has come to.
enum Event {
    Began(Transaction),
    BeginFailed,
    BeginTimedOut,
    Committed,
    RolledBack,
    EndFailed(Refusal),
}

/// A group between its `begin` and its last outcome.
#[derive(Default)]
struct Open {
    outcomes: Vec<Outcome>,
    transaction: Option<Transaction>,
    deadline: Deadline,
}

pub(super) struct Groups {
    ranges: Vec<Range<usize>>,
    policy: GroupPolicy,
    batch_deadline: Deadline,
    /// By their first calls.
    open: HashMap<usize, Open>,
    is_beginning: bool,
    hooks: FuturesUnordered<BoxFuture<'static, (Range<usize>, Event)>>,
    steps: VecDeque<Step>,
}

impl Groups {
    pub(super) fn new(ranges: Vec<Range<usize>>, policy: GroupPolicy, deadline: Deadline) -> Self {
        Self {
            ranges,
            policy,
            batch_deadline: deadline,
            open: HashMap::new(),
            is_beginning: false,
            hooks: FuturesUnordered::new(),
            steps: VecDeque::new(),
        }
    }

    pub(super) fn of(&self, call: usize) -> Option<Range<usize>> {
        group_of(&self.ranges, call)
    }

    pub(super) fn has_transactions(&self) -> bool {
        self.policy.transactions.is_some()
    }

    /// How many groups are waiting for a hook.
    pub(super) fn waiting(&self) -> usize {
        self.hooks.len()
    }

    pub(super) fn next_step(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    /// Whether `call`, or the group that it starts, may start beside what is `running`.
    ///
    /// Transactions and ungrouped calls take turns. Together they could deadlock, with the calls
    /// holding the app's permits and waiting for the connection that a group holds. Groups begin
    /// one at a time, so that each waits for no more than one other.
    pub(super) fn lets_start(&self, call: usize, running: usize) -> bool {
        let is_turn_of_groups = !self.open.is_empty();
        match self.of(call) {
            _ if !self.has_transactions() => true,
            None => !is_turn_of_groups,
            Some(group) if group.start != call => true,
            Some(_) => !self.is_beginning && (is_turn_of_groups || running == 0),
        }
    }

    /// The deadline of a call's group, if it is in one.
    pub(super) fn deadline(&self, call: usize) -> Option<Deadline> {
        self.open_group(call).map(|open| open.deadline)
    }

    /// Gives a call the transaction of its group, if there is one.
    pub(super) fn join(&self, call: usize, extensions: &mut Extensions) {
        if let Some(transaction) = self
            .open_group(call)
            .and_then(|open| open.transaction.as_ref())
        {
            extensions.extend(transaction.extensions.clone());
        }
    }

    pub(super) fn begin(&mut self, group: Range<usize>, envelope: &Arc<Parts>) {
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
    pub(super) fn record(&mut self, group: Range<usize>, outcome: Outcome) {
        let open = self.open.entry(group.start).or_default();
        let succeeded = outcome.is_success();
        open.outcomes.push(outcome);
        let next = group.start + open.outcomes.len();
        if succeeded && next < group.end {
            return self.steps.push_back(Step::Run(next));
        }
        let Some(transaction) = open.transaction.take() else {
            return self.settle(group);
        };
        // No deadline cuts the hook short, as only its result says what the slots must show.
        let commits = succeeded && !open.deadline.has_passed();
        self.hooks.push(Box::pin(async move {
            let event = match transaction.end(commits).await {
                Ok(()) if commits => Event::Committed,
                Ok(()) => Event::RolledBack,
                Err(refusal) => Event::EndFailed(refusal),
            };
            (group, event)
        }));
    }

    /// Ready once a hook has ended, which adds a step.
    pub(super) fn poll_hooks(&mut self, cx: &mut Context<'_>) -> Poll<()> {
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
            Event::BeginTimedOut => self.fail(group, |call| Outcome::timed_out(call, false)),
            Event::BeginFailed => {
                let refusal = Refusal::internal("the group's transaction could not begin");
                self.fail(group, |_| Outcome::Refused(refusal.clone()));
            }
            Event::Committed => self.settle(group),
            Event::RolledBack => {
                let open = self.open.entry(group.start).or_default();
                show_undone(group.start, &mut open.outcomes);
                self.settle(group);
            }
            Event::EndFailed(refusal) => self.fail(group, |_| Outcome::Refused(refusal.clone())),
        }
        Poll::Ready(())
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
            outcomes: Vec::new(),
            transaction,
            deadline: self.new_deadline(),
        };
        self.open.insert(group.start, open);
        self.steps.push_back(Step::Run(group.start));
    }

    fn fail(&mut self, group: Range<usize>, outcome: impl Fn(usize) -> Outcome) {
        let first = group.start;
        self.open.remove(&first);
        let outcomes = group.map(outcome).collect();
        self.steps.push_back(Step::Settle { first, outcomes });
    }

    /// Ends the group with the outcomes that it has. The calls after them did not run.
    fn settle(&mut self, group: Range<usize>) {
        let first = group.start;
        let mut outcomes = self.open.remove(&first).unwrap_or_default().outcomes;
        let next = first + outcomes.len();
        outcomes.extend((next..group.end).map(|call| Outcome::skipped(call, next - 1)));
        self.steps.push_back(Step::Settle { first, outcomes });
    }
}

/// Replaces each outcome that speaks of work which has been rolled back.
fn show_undone(first: usize, outcomes: &mut [Outcome]) {
    let (status, why) = if outcomes.iter().all(Outcome::is_success) {
        (
            StatusCode::GATEWAY_TIMEOUT,
            "it was rolled back, as the deadline passed",
        )
    } else {
        (
            StatusCode::FAILED_DEPENDENCY,
            "it was rolled back, as its group failed",
        )
    };
    for (call, outcome) in (first..).zip(outcomes) {
        if let Some(lost) = outcome.refusal().filter(|_| outcome.took_effect()) {
            let message = format!("{}, so it was rolled back", lost.message());
            *outcome =
                Outcome::Refused(Refusal::of(lost.status(), lost.kind().to_owned(), message));
        } else if outcome.is_success() {
            *outcome = Outcome::Unanswered(Refusal::new(status, why).in_call(call));
        }
    }
}
