//! Calls that succeed or fail together. A group's calls run one after another, and their outcomes
//! are held back until its transaction has ended.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::request::Parts;
use http::{Extensions, StatusCode};

use super::transaction::Transaction;
use crate::error::Refusal;
use crate::model::{AnyTransactions, Outcome, group_of};
use crate::runtime::Deadline;

enum Event {
    Began(Transaction),
    BeginFailed,
    BeginTimedOut,
    Ended {
        committed: bool,
        result: Result<(), Refusal>,
    },
}

/// What the dispatcher does next for a group.
pub(super) enum Step {
    Run(usize),
    /// The final outcomes of the calls from this index on.
    Settle(usize, Vec<Outcome>),
}

#[derive(Default)]
struct Open {
    outcomes: Vec<Outcome>,
    transaction: Option<Transaction>,
}

pub(super) struct Groups {
    ranges: Vec<Range<usize>>,
    transact: Option<Arc<dyn AnyTransactions>>,
    deadline: Deadline,
    open: HashMap<usize, Open>,
    hooks: FuturesUnordered<BoxFuture<'static, (Range<usize>, Event)>>,
    pub(super) steps: VecDeque<Step>,
}

impl Groups {
    pub(super) fn new(
        ranges: Vec<Range<usize>>,
        transact: Option<Arc<dyn AnyTransactions>>,
        deadline: Deadline,
    ) -> Self {
        Self {
            ranges,
            transact,
            deadline,
            open: HashMap::new(),
            hooks: FuturesUnordered::new(),
            steps: VecDeque::new(),
        }
    }

    pub(super) fn of(&self, call: usize) -> Option<Range<usize>> {
        group_of(&self.ranges, call)
    }

    /// How many groups are waiting for a hook.
    pub(super) fn waiting(&self) -> usize {
        self.hooks.len()
    }

    /// Gives a call the transaction of its group, if there is one.
    pub(super) fn join(&self, call: usize, extensions: &mut Extensions) {
        let open = self.of(call).and_then(|group| self.open.get(&group.start));
        if let Some(transaction) = open.and_then(|open| open.transaction.as_ref()) {
            extensions.extend(transaction.extensions.clone());
        }
    }

    pub(super) fn begin(&mut self, group: Range<usize>, envelope: &Arc<Parts>) {
        self.open.insert(group.start, Open::default());
        let Some(transact) = &self.transact else {
            return self.steps.push_back(Step::Run(group.start));
        };
        let began = self.deadline.race(Transaction::begin(
            Arc::clone(transact),
            Arc::clone(envelope),
        ));
        let event = began.map(|began| match began {
            Some(Some(transaction)) => Event::Began(transaction),
            Some(None) => Event::BeginFailed,
            None => Event::BeginTimedOut,
        });
        self.hooks.push(event.map(|event| (group, event)).boxed());
    }

    /// Takes the outcome of the group's current call.
    pub(super) fn record(&mut self, group: Range<usize>, outcome: Outcome) {
        let open = self.open.entry(group.start).or_default();
        let succeeded = outcome.is_success();
        open.outcomes.push(outcome);
        if succeeded && open.outcomes.len() < group.len() {
            return self
                .steps
                .push_back(Step::Run(group.start + open.outcomes.len()));
        }
        let Some(transaction) = open.transaction.take() else {
            return self.settle(group, |_, outcome| outcome);
        };
        // No deadline cuts the hook short, as only its result says what the slots must show.
        let committed = succeeded && !self.deadline.has_passed();
        let ended = transaction.end(committed);
        self.hooks.push(
            ended
                .map(move |result| (group, Event::Ended { committed, result }))
                .boxed(),
        );
    }

    /// Ready once a hook has ended, which adds a step.
    pub(super) fn poll_hooks(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Poll::Ready(Some((group, event))) = self.hooks.poll_next_unpin(cx) else {
            return Poll::Pending;
        };
        match event {
            Event::Began(transaction) => {
                self.open.entry(group.start).or_default().transaction = Some(transaction);
                self.steps.push_back(Step::Run(group.start));
            }
            Event::BeginTimedOut => self.fail(group, |call| Outcome::timed_out(call, false)),
            Event::BeginFailed => {
                let refusal = Refusal::internal("the group's transaction could not begin");
                self.fail(group, |_| Outcome::Refused(refusal.clone()));
            }
            Event::Ended {
                result: Err(refusal),
                ..
            } => self.fail(group, |_| Outcome::Refused(refusal.clone())),
            Event::Ended {
                committed: true, ..
            } => self.settle(group, |_, outcome| outcome),
            Event::Ended {
                committed: false, ..
            } => {
                let late = self.open[&group.start]
                    .outcomes
                    .iter()
                    .all(Outcome::is_success);
                let (status, why) = match late {
                    true => (
                        StatusCode::GATEWAY_TIMEOUT,
                        "it was rolled back, as the deadline passed",
                    ),
                    false => (
                        StatusCode::FAILED_DEPENDENCY,
                        "it was rolled back, as its group failed",
                    ),
                };
                self.settle(group, |call, outcome| match outcome.is_success() {
                    true => Outcome::Unanswered(Refusal::new(status, why).in_call(call)),
                    false => outcome,
                });
            }
        }
        Poll::Ready(())
    }

    fn fail(&mut self, group: Range<usize>, outcome: impl Fn(usize) -> Outcome) {
        self.open.remove(&group.start);
        self.steps
            .push_back(Step::Settle(group.start, group.map(outcome).collect()));
    }

    fn settle(&mut self, group: Range<usize>, shown: impl Fn(usize, Outcome) -> Outcome) {
        let ran = self.open.remove(&group.start).unwrap_or_default().outcomes;
        let next = group.start + ran.len();
        let ran = group
            .clone()
            .zip(ran)
            .map(|(call, outcome)| shown(call, outcome));
        let skipped = (next..group.end).map(|call| Outcome::skipped(call, next - 1));
        self.steps
            .push_back(Step::Settle(group.start, ran.chain(skipped).collect()));
    }
}
