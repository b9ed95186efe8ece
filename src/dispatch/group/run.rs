//! Runs one group: begins its transaction, runs and checks each call, and commits or rolls back.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use futures_channel::oneshot;
use http::request::Parts;

use super::rollback::{Cause, FinishedCall, show_failed_end, show_undone};
use super::transaction::{Handle, Transaction};
use crate::dispatch::schedule::Verdict;
use crate::error::Refusal;
use crate::model::{GroupPolicy, Outcome};
use crate::runtime::Deadline;

pub(super) struct Group {
    pub(super) calls: Range<usize>,
    /// The same calls, in the order in which they run.
    pub(super) order: Vec<usize>,
    pub(super) policy: GroupPolicy,
    pub(super) batch_deadline: Deadline,
    pub(super) envelope: Arc<Parts>,
    /// Asks the dispatcher to run a call.
    pub(super) dispatcher: mpsc::Sender<GroupCall>,
}

/// A call that its group is waiting for.
pub(in crate::dispatch) struct GroupCall {
    pub(super) index: usize,
    pub(in crate::dispatch) deadline: Deadline,
    pub(in crate::dispatch) transaction: Option<Handle>,
    /// Whether the call's request may change something. This is known once it has been built.
    pub(super) is_write: bool,
    /// Takes the call's outcome and `is_write` back to the group.
    pub(super) reply: oneshot::Sender<(Outcome, bool)>,
}

/// The final outcomes of a group's calls, from the call `first` on.
pub(in crate::dispatch) struct EndedGroup {
    pub(in crate::dispatch) first: usize,
    pub(in crate::dispatch) outcomes: Vec<Outcome>,
    pub(in crate::dispatch) verdict: Verdict,
}

impl Group {
    pub(super) async fn run(self) -> EndedGroup {
        let Some(hook) = &self.policy.transactions else {
            return match self.run_calls(self.new_deadline(), None).await {
                (finished, None) => self.succeeded(finished),
                (finished, Some(_)) => self.failed(finished, Outcome::skipped),
            };
        };

        // 1. Begin.
        let begin = Transaction::begin(Arc::clone(hook), Arc::clone(&self.envelope));
        let transaction = match self.new_deadline().race(begin).await {
            Some(Ok(transaction)) => transaction,
            Some(Err(refusal)) => return self.failed_with(Vec::new(), &refusal),
            None => {
                return self.failed(Vec::new(), |call, _| Outcome::timed_out_before_start(call));
            }
        };

        // 2. Run and check each call.
        let deadline = self.new_deadline();
        let (finished, failure) = self.run_calls(deadline, Some(&transaction.handle)).await;
        let failure = failure.or(deadline.has_passed().then_some(Cause::Deadline));

        // 3. Commit or roll back. No deadline cuts this short, because only its result says what the
        // slots must show.
        match (transaction.end(failure.is_none()).await, failure) {
            (Ok(()), None) => self.succeeded(finished),
            (Ok(()), Some(cause)) => self.rolled_back(finished, cause),
            (Err(refusal), _) => self.failed_with(finished, &refusal),
        }
    }

    fn new_deadline(&self) -> Deadline {
        self.batch_deadline
            .min(Deadline::after(self.policy.timeout()))
    }

    /// Runs the calls one after another, until there is a reason to give the group up.
    async fn run_calls(
        &self,
        deadline: Deadline,
        transaction: Option<&Handle>,
    ) -> (Vec<FinishedCall>, Option<Cause>) {
        let mut finished = Vec::with_capacity(self.order.len());
        for &call in &self.order {
            let (outcome, is_write) = self.dispatch(call, deadline, transaction).await;
            let has_passed = outcome.is_success() || (outcome.is_not_modified() && !is_write);
            let took_part = transaction.is_none_or(Handle::took_part);
            finished.push(FinishedCall {
                call,
                outcome,
                is_outside: is_write && !took_part,
            });

            let is_usable = match transaction {
                Some(transaction) => deadline.race(transaction.is_usable()).await,
                None => Some(true),
            };
            let cause = match (has_passed, is_usable) {
                (true, Some(true)) => continue,
                (false, _) => Cause::Call,
                (true, Some(false)) => Cause::Transaction,
                (true, None) => Cause::Deadline,
            };
            return (finished, Some(cause));
        }
        (finished, None)
    }

    /// Has the dispatcher run a call. Returns its outcome, and whether it may have changed something.
    async fn dispatch(
        &self,
        index: usize,
        deadline: Deadline,
        transaction: Option<&Handle>,
    ) -> (Outcome, bool) {
        let (reply, outcome) = oneshot::channel();
        let transaction = transaction.cloned();
        let _ = self.dispatcher.send(GroupCall {
            index,
            deadline,
            transaction,
            is_write: false,
            reply,
        });
        outcome
            .await
            .expect("the dispatcher polls this group, and ends every call that it starts")
    }

    fn succeeded(&self, finished: Vec<FinishedCall>) -> EndedGroup {
        EndedGroup {
            first: self.calls.start,
            outcomes: in_request_order(finished),
            verdict: Verdict::Success,
        }
    }

    fn rolled_back(&self, mut finished: Vec<FinishedCall>, cause: Cause) -> EndedGroup {
        let unusable =
            || Refusal::internal("the group's transaction failed, so it was rolled back");
        // Some slot has to show the error. It is that of the calls that did not run, if there are any.
        if cause == Cause::Transaction && finished.len() == self.calls.len() {
            return self.failed_with(finished, &unusable());
        }
        show_undone(&mut finished, cause);
        self.failed(finished, |call, last| match cause {
            Cause::Call => Outcome::skipped(call, last),
            Cause::Deadline => Outcome::timed_out_before_start(call),
            Cause::Transaction => Outcome::Refused(unusable()),
        })
    }

    /// Ends the group with `refusal` in the slot of each call that depends on its transaction.
    fn failed_with(&self, mut finished: Vec<FinishedCall>, refusal: &Refusal) -> EndedGroup {
        show_failed_end(&mut finished, refusal);
        self.failed(finished, |_, _| Outcome::Refused(refusal.clone()))
    }

    /// Ends the group as failed. `not_run` makes the outcome of each call that has not run, from its
    /// index and that of the last call that has.
    fn failed(
        &self,
        mut finished: Vec<FinishedCall>,
        not_run: impl Fn(usize, usize) -> Outcome,
    ) -> EndedGroup {
        let first = self.calls.start;
        let last = finished.last().map_or(first, |finished| finished.call);
        let rest = self.order[finished.len()..].iter();
        finished.extend(rest.map(|&call| FinishedCall {
            call,
            outcome: not_run(call, last),
            is_outside: false,
        }));
        EndedGroup {
            first,
            outcomes: in_request_order(finished),
            verdict: Verdict::Error { cause: last },
        }
    }
}

fn in_request_order(mut calls: Vec<FinishedCall>) -> Vec<Outcome> {
    calls.sort_unstable_by_key(|finished| finished.call);
    calls.into_iter().map(|finished| finished.outcome).collect()
}
