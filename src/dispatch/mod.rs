//! Runs the calls of one batch and yields their outcomes in request order. It knows no format.

mod exchange;
mod group;
mod launch;
mod limit;
mod observe;
mod reader;
mod schedule;
mod slots;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Request;

pub(crate) use group::{Groups, Transact, Transaction};
pub(crate) use launch::{Launcher, launcher};
pub use observe::CallReport;
pub(crate) use schedule::Schedule;

use self::group::Step;
use self::launch::{Job, Launched, Running};
use self::observe::Watch;
use self::slots::Slots;
use crate::body::Payload;
use crate::call::{BatchInfo, Calls, Order, Outcome};
use crate::config::Config;
use crate::pace::Pace;
use crate::time::Deadline;

pub(crate) struct Dispatcher {
    // Dropped first, so that no call outlives its group's transaction.
    running: FuturesUnordered<Running>,
    groups: Option<Box<Groups>>,
    order: Order,
    /// The call whose error has ended the batch.
    stopped_by: Option<usize>,
    launch: Launcher,
    config: Arc<Config>,
    calls: Calls,
    schedule: Schedule,
    deadline: Deadline,
    slots: Slots,
    started: usize,
    window: usize,
    long_bodies: bool,
    pace: Pace,
}

impl Dispatcher {
    pub(crate) fn new(
        config: Arc<Config>,
        calls: Calls,
        order: Order,
        schedule: Schedule,
        groups: Option<Box<Groups>>,
        launch: Launcher,
        deadline: Deadline,
    ) -> Self {
        Self {
            running: FuturesUnordered::new(),
            groups,
            order,
            stopped_by: None,
            launch,
            config,
            calls,
            schedule,
            deadline,
            slots: Slots::default(),
            started: 0,
            window: usize::MAX,
            long_bodies: false,
            pace: Pace::default(),
        }
    }

    #[inline]
    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        self.calls.preparer().batch()
    }

    /// The next slot's index and outcome.
    #[inline]
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Outcome)>> {
        loop {
            if let Some(slot) = self.slots.pop() {
                return Poll::Ready(Some(slot));
            }
            if self.slots.sent() == self.calls.len() {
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
                && self.started.saturating_sub(self.slots.sent()) < self.window)
    }

    #[inline]
    fn group_of(&self, index: usize) -> Option<Range<usize>> {
        self.groups.as_ref()?.of(index)
    }

    /// Begins nothing for a group that is sure to fail.
    fn start_group(&mut self, group: Range<usize>, failed_parent: Option<usize>) {
        let malformed = group.clone().find(|&call| self.calls.fault(call).is_some());
        let cause = failed_parent.or(malformed);
        if let (None, false, Some(groups)) = (cause, self.deadline.has_passed(), &mut self.groups) {
            return groups.begin(group, self.calls.preparer().envelope());
        }
        let outcomes = group
            .clone()
            .map(|call| match (self.calls.fault(call), cause) {
                (Some(refusal), _) => Outcome::Refused(refusal.clone().in_call(call)),
                (_, Some(cause)) => Outcome::skipped(call, cause),
                (_, None) => Outcome::timed_out(call, false),
            });
        self.settle_group(group.start, outcomes.collect());
    }

    fn settle_group(&mut self, first: usize, outcomes: Vec<Outcome>) {
        let succeeded = outcomes.iter().all(Outcome::is_success);
        self.release(first, succeeded, !succeeded);
        for (index, outcome) in (first..).zip(outcomes) {
            self.discard(index, &outcome);
            self.slots.place(index, outcome);
        }
    }

    /// Reports a call that never became a request, unless it has been reported.
    fn discard(&mut self, index: usize, outcome: &Outcome) {
        if self.calls.discard(index) {
            self.report(index, outcome);
        }
    }

    fn report(&self, index: usize, outcome: &Outcome) {
        Watch::end(
            Watch::start(&self.config, self.batch(), index, None),
            outcome,
        );
    }

    fn start(&mut self, index: usize, failed_parent: Option<usize>, cx: &mut Context<'_>) {
        self.started += 1;
        if failed_parent.is_some() || self.deadline.has_passed() {
            let outcome = match failed_parent {
                Some(parent) => Outcome::skipped(index, parent),
                None => Outcome::timed_out(index, false),
            };
            self.discard(index, &outcome);
            return self.end(index, outcome);
        }
        let mut request = Request::default();
        if let Err(refusal) = self.calls.take(index, &mut request) {
            let outcome = Outcome::Refused(refusal.in_call(index));
            self.report(index, &outcome);
            return self.end(index, outcome);
        }
        if let Some(groups) = &self.groups {
            groups.join(index, request.extensions_mut());
        }
        let watch = Watch::start(&self.config, self.batch(), index, Some(&request));
        if let Err(outcome) = self.check(index, &request) {
            Watch::end(watch, &outcome);
            return self.end(index, outcome);
        }
        let job = Job {
            index,
            watch,
            spawn: self.config.spawn && self.group_of(index).is_none(),
            deadline: self.deadline.or_after(self.config.call_timeout),
            // Whether a parent succeeded is known only at the end of its body.
            long_body: self.long_bodies && !self.schedule.is_parent(index),
        };
        match (self.launch)(request, job, cx) {
            Launched::Ended(outcome) => self.end(index, outcome),
            Launched::Running(call) => self.running.push(call),
        }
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
        if let Outcome::Answered(answer) = &outcome {
            self.calls.answered(index, answer);
        }
        if let (Some(group), Some(groups)) = (self.group_of(index), &mut self.groups) {
            return groups.record(group, outcome);
        }
        self.release(index, outcome.is_success(), outcome.is_error());
        self.slots.place(index, outcome);
    }

    /// Lets what waits for this call, or for the group that starts with it, go on.
    #[inline]
    fn release(&mut self, index: usize, succeeded: bool, is_error: bool) {
        self.schedule.end(index, succeeded);
        if is_error && self.order == Order::UntilError {
            self.stopped_by.get_or_insert(index);
        }
    }
}

#[cfg(feature = "tokio")]
impl Dispatcher {
    /// Keeps at most `window` calls between their start and their slot. With `long_bodies`, such
    /// a body is left to be read while it is sent.
    pub(crate) fn stream(&mut self, window: usize, long_bodies: bool) {
        self.window = window;
        self.long_bodies = long_bodies;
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
