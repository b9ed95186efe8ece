//! Runs the calls of one batch and yields their outcomes in request order. It knows no format.

mod answer;
mod group;
mod launch;
mod observe;
mod schedule;

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Request;

pub(crate) use answer::Limit;
pub(crate) use group::{Transact, Transaction};
pub(crate) use launch::{Launcher, launcher};
pub use observe::CallReport;
pub(crate) use schedule::Schedule;

use self::group::{Groups, Step};
use self::launch::{Job, Launched, Running};
use self::observe::Watch;
use crate::body::Payload;
use crate::call::{BatchInfo, Budget, Draft, Order, Outcome, Plan, Preparer, References};
use crate::config::Config;
use crate::error::Refusal;
use crate::time::{Deadline, Pace};

pub(crate) struct Dispatcher {
    // Dropped first, so that no call outlives its group's transaction.
    running: FuturesUnordered<Running>,
    groups: Option<Box<Groups>>,
    order: Order,
    /// The call whose error has ended the batch.
    stopped_by: Option<usize>,
    launch: Launcher,
    config: Arc<Config>,
    calls: Vec<Option<Result<Draft, Refusal>>>,
    preparer: Preparer,
    references: Option<Box<dyn References>>,
    budget: Budget,
    schedule: Schedule,
    deadline: Deadline,
    limit: Limit,
    /// The outcomes from slot `sent` on. It stays short while calls end in order.
    slots: VecDeque<Option<Outcome>>,
    sent: usize,
    started: usize,
    window: usize,
    pace: Pace,
}

impl Dispatcher {
    pub(crate) fn new(
        config: Arc<Config>,
        mut plan: Plan,
        schedule: Schedule,
        preparer: Preparer,
        launch: Launcher,
        deadline: Deadline,
    ) -> Self {
        Self {
            running: FuturesUnordered::new(),
            groups: Groups::new(&mut plan, deadline),
            order: plan.order,
            stopped_by: None,
            launch,
            calls: plan.calls.into_iter().map(Some).collect(),
            preparer,
            references: plan.references,
            budget: plan.budget,
            schedule,
            deadline,
            limit: Limit::new(config.max_response_bytes),
            slots: VecDeque::new(),
            sent: 0,
            started: 0,
            window: usize::MAX,
            pace: Pace::default(),
            config,
        }
    }

    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        self.preparer.batch()
    }

    /// The next slot's index and outcome.
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Outcome)>> {
        loop {
            if let Some(outcome) = self.slots.front_mut().and_then(Option::take) {
                self.slots.pop_front();
                self.sent += 1;
                return Poll::Ready(Some((self.sent - 1, outcome)));
            }
            if self.sent == self.calls.len() {
                return Poll::Ready(None);
            }
            ready!(self.pace.poll_step(cx));
            // A group keeps its place among the running calls, or it could starve with a lock held.
            match self
                .groups
                .as_mut()
                .and_then(|groups| groups.steps.pop_front())
            {
                Some(Step::Run(index)) => self.start(index, None, cx),
                Some(Step::Settle(first, outcomes)) => self.settle_group(first, outcomes),
                None => ready!(self.poll_calls(cx)),
            }
        }
    }

    /// Starts a call or a group if there is room, or else waits for one to make progress.
    #[inline(always)]
    fn poll_calls(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some((index, failed_parent)) =
            self.has_room().then(|| self.schedule.next()).flatten()
        {
            let failed_parent = failed_parent.or(self.stopped_by);
            match self.group_of(index) {
                None => self.start(index, failed_parent, cx),
                Some(group) if group.start == index => self.start_group(group, failed_parent),
                Some(_) => {}
            }
        } else if let Poll::Ready(Some((index, outcome))) = self.running.poll_next_unpin(cx) {
            self.end(index, outcome);
        } else {
            return self
                .groups
                .as_mut()
                .map_or(Poll::Pending, |groups| groups.poll_hooks(cx));
        }
        Poll::Ready(())
    }

    /// The next slot may need more parents than the window holds, so one call may always run.
    #[inline]
    fn has_room(&self) -> bool {
        let active = self.running.len() + self.groups.as_ref().map_or(0, |groups| groups.waiting());
        active == 0
            || (self.order == Order::Any
                && active < self.config.concurrency
                && self.started.saturating_sub(self.sent) < self.window)
    }

    #[inline]
    fn group_of(&self, index: usize) -> Option<Range<usize>> {
        self.groups.as_ref()?.of(index)
    }

    /// Begins nothing for a group that is sure to fail.
    fn start_group(&mut self, group: Range<usize>, failed_parent: Option<usize>) {
        let malformed = group
            .clone()
            .find(|&call| matches!(self.calls[call], Some(Err(_))));
        let cause = failed_parent.or(malformed);
        if let (None, false, Some(groups)) = (cause, self.deadline.has_passed(), &mut self.groups) {
            return groups.begin(group, self.preparer.envelope());
        }
        let outcomes = group.clone().map(|call| match (&self.calls[call], cause) {
            (Some(Err(refusal)), _) => Outcome::Refused(refusal.clone().in_call(call)),
            (_, Some(cause)) => Outcome::skipped(call, cause),
            (_, None) => Outcome::timed_out(call, false),
        });
        self.settle_group(group.start, outcomes.collect());
    }

    fn settle_group(&mut self, first: usize, outcomes: Vec<Outcome>) {
        let succeeded = outcomes.iter().all(Outcome::is_success);
        self.release(first, succeeded, !succeeded);
        for (index, outcome) in (first..).zip(outcomes) {
            if self.calls[index].take().is_some() {
                Watch::end(
                    Watch::start(&self.config, self.batch(), index, None),
                    &outcome,
                );
            }
            self.place(index, outcome);
        }
    }

    fn start(&mut self, index: usize, failed_parent: Option<usize>, cx: &mut Context<'_>) {
        self.started += 1;
        let draft = self.calls[index].take();
        let request = match failed_parent {
            Some(parent) => Err(Outcome::skipped(index, parent)),
            None if self.deadline.has_passed() => Err(Outcome::timed_out(index, false)),
            None => self.prepare(index, draft),
        };
        let watch = Watch::start(&self.config, self.batch(), index, request.as_ref().ok());
        let checked = request.and_then(|request| self.check(index, &request).map(|()| request));
        let outcome = match checked {
            Ok(request) => {
                let job = Job {
                    index,
                    watch,
                    spawn: self.config.spawn && self.group_of(index).is_none(),
                    deadline: self.deadline.or_after(self.config.call_timeout),
                    // Whether a parent succeeded is known only at the end of its body.
                    limit: self.limit.for_call(self.schedule.is_parent(index)),
                };
                match (self.launch)(request, job, cx) {
                    Launched::Ended(outcome) => outcome,
                    Launched::Running(call) => return self.running.push(call),
                }
            }
            Err(outcome) => {
                Watch::end(watch, &outcome);
                outcome
            }
        };
        self.end(index, outcome);
    }

    #[inline(always)]
    fn prepare(
        &mut self,
        index: usize,
        draft: Option<Result<Draft, Refusal>>,
    ) -> Result<Request<Payload>, Outcome> {
        let draft = draft.ok_or_else(|| Outcome::failed(index))?;
        let request = draft.and_then(|mut draft| {
            if let Some(references) = &mut self.references {
                references.fill(index, &mut draft, &mut self.budget)?;
            }
            let mut request = self.preparer.prepare(index, draft)?;
            if let Some(references) = &mut self.references {
                references.started(index, [self.preparer.prefix(), request.uri().path()]);
            }
            if let Some(transaction) = self
                .groups
                .as_ref()
                .and_then(|groups| groups.extensions(index))
            {
                request.extensions_mut().extend(transaction);
            }
            Ok(request)
        });
        request.map_err(|refusal| Outcome::Refused(refusal.in_call(index)))
    }

    #[inline(always)]
    fn check(&self, index: usize, request: &Request<Payload>) -> Result<(), Outcome> {
        for check in &self.config.hooks.check_call {
            catch_unwind(AssertUnwindSafe(|| check(request)))
                .map_err(|_| {
                    tracing::error!(index, "a call's check panicked");
                    Outcome::failed(index)
                })?
                .map_err(Outcome::Refused)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn end(&mut self, index: usize, outcome: Outcome) {
        if let (Some(references), Outcome::Answered(answer)) = (&mut self.references, &outcome) {
            references.keep(index, answer);
        }
        if let (Some(group), Some(groups)) = (self.group_of(index), &mut self.groups) {
            return groups.record(group, outcome);
        }
        self.release(index, outcome.is_success(), outcome.is_error());
        self.place(index, outcome);
    }

    /// Lets what waits for this call, or for the group that starts with it, go on.
    #[inline]
    fn release(&mut self, index: usize, succeeded: bool, is_error: bool) {
        self.schedule.end(index, succeeded);
        if is_error && self.order == Order::UntilError {
            self.stopped_by.get_or_insert(index);
        }
    }

    #[inline(always)]
    fn place(&mut self, index: usize, outcome: Outcome) {
        let offset = index - self.sent;
        if offset >= self.slots.len() {
            while self.slots.len() < offset {
                self.slots.push_back(None);
            }
            self.slots.push_back(Some(outcome));
        } else {
            self.slots[offset] = Some(outcome);
        }
    }
}

#[cfg(feature = "tokio")]
impl Dispatcher {
    /// Keeps at most `window` calls between their start and their slot. With `long_bodies`, such
    /// a body is left to be read while it is sent.
    pub(crate) fn stream(&mut self, window: usize, long_bodies: bool) {
        self.window = window;
        self.limit.stream(long_bodies);
    }

    /// Awaits `other` while the calls in flight go on, so that none sits on a permit that others
    /// need. No new call starts.
    pub(crate) async fn alongside<F: Future>(&mut self, other: F) -> F::Output {
        let mut other = std::pin::pin!(other);
        std::future::poll_fn(|cx| {
            while let Poll::Ready(Some((index, outcome))) = self.running.poll_next_unpin(cx) {
                self.end(index, outcome);
            }
            other.as_mut().poll(cx)
        })
        .await
    }
}
