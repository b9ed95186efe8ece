//! The loop that starts calls when their turn comes, and collects what they come to.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use http::Request;

use super::gate::Gate;
use super::group::{Groups, Step};
use super::launch::{Job, Launched, Launcher};
use super::running::{Progress, Running};
use super::schedule::Schedule;
use super::settings::DispatchSettings;
use super::slots::Slots;
use crate::model::{AnyTransactions, BatchInfo, Outcome};
use crate::request::Calls;
use crate::runtime::{Deadline, Pace};

/// A batch that has passed its checks.
pub(crate) struct Work {
    pub(crate) calls: Calls,
    pub(crate) schedule: Schedule,
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) transactions: Option<Arc<dyn AnyTransactions>>,
    pub(crate) deadline: Deadline,
}

pub(crate) struct Dispatcher {
    // Dropped first, so that no call outlives its group's transaction.
    running: Running,
    groups: Option<Box<Groups>>,
    schedule: Schedule,
    gate: Gate,
    launch: Launcher,
    slots: Slots,
    settings: Arc<DispatchSettings>,
    deadline: Deadline,
    pace: Pace,
}

impl Dispatcher {
    pub(crate) fn new(settings: &Arc<DispatchSettings>, work: Work, launch: Launcher) -> Self {
        let has_groups = !work.groups.is_empty();
        let groups = || Box::new(Groups::new(work.groups, work.transactions, work.deadline));
        Self {
            running: Running::new(settings.concurrency),
            groups: has_groups.then(groups),
            schedule: work.schedule,
            gate: Gate::new(settings, work.calls),
            launch,
            slots: Slots::default(),
            settings: Arc::clone(settings),
            deadline: work.deadline,
            pace: Pace::default(),
        }
    }

    #[inline]
    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        self.gate.calls.builder().batch()
    }

    /// Keeps at most `window` calls between their start and their slot. With `long_bodies`, such
    /// a body is left to be read while it is sent.
    pub(crate) fn stream(&mut self, window: usize, long_bodies: bool) {
        self.slots.stream(window, long_bodies);
    }

    /// The next slot's index and outcome.
    #[inline]
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Outcome)>> {
        loop {
            if let Some(slot) = self.slots.pop() {
                return Poll::Ready(Some(slot));
            }
            if self.slots.sent() == self.gate.calls.len() {
                return Poll::Ready(None);
            }
            ready!(self.pace.poll_step(cx));
            ready!(self.poll_step(cx));
        }
    }

    /// Lets the calls in flight go on, so that none sits on a permit that others need. No new
    /// call starts.
    pub(crate) fn poll_in_flight(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(progress) = self.running.poll_progress(cx) {
            self.advance(progress, cx);
        }
    }

    /// Does the next thing that can be done.
    #[inline]
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // A group keeps its place among the running calls, or it could starve with a lock held.
        if let Some(step) = self
            .groups
            .as_mut()
            .and_then(|groups| groups.steps.pop_front())
        {
            match step {
                Step::Run(index) => self.start(index, None, cx),
                Step::Settle(first, outcomes) => self.settle_group(first, outcomes),
            }
        } else if let Some(index) = self.schedule.peek().filter(|_| self.has_room()) {
            let failed_parent = self.schedule.take();
            match self.group_of(index) {
                None => self.start(index, failed_parent, cx),
                Some(group) if group.start == index => self.start_group(group, failed_parent),
                Some(_) => {}
            }
        } else if let Poll::Ready(progress) = self.running.poll_progress(cx) {
            self.advance(progress, cx);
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
        let in_hooks = self.groups.as_ref().map_or(0, |groups| groups.waiting());
        if self.running.len() + in_hooks == 0 {
            return true;
        }
        !self.schedule.is_sequential() && self.running.has_room(in_hooks) && self.slots.has_room()
    }

    #[inline]
    fn group_of(&self, index: usize) -> Option<Range<usize>> {
        self.groups.as_ref()?.of(index)
    }

    /// Begins nothing for a group that is sure to fail.
    fn start_group(&mut self, group: Range<usize>, failed_parent: Option<usize>) {
        let calls = &self.gate.calls;
        let malformed = group.clone().find(|&call| calls.fault(call).is_some());
        let cause = failed_parent.or(malformed);
        let can_succeed = cause.is_none() && !self.deadline.has_passed();
        if let Some(groups) = self.groups.as_mut().filter(|_| can_succeed) {
            return groups.begin(group, calls.builder().envelope());
        }
        let outcomes = group.clone().map(|call| match (calls.fault(call), cause) {
            (Some(refusal), _) => Outcome::Refused(refusal.clone().in_call(call)),
            (None, Some(cause)) => Outcome::skipped(call, cause),
            (None, None) => Outcome::timed_out(call, false),
        });
        self.settle_group(group.start, outcomes.collect());
    }

    fn settle_group(&mut self, first: usize, outcomes: Vec<Outcome>) {
        let succeeded = outcomes.iter().all(Outcome::is_success);
        self.schedule.end(first, succeeded, !succeeded);
        for (index, outcome) in (first..).zip(outcomes) {
            self.gate.discard(index, &outcome);
            self.slots.place(index, outcome);
        }
    }

    fn start(&mut self, index: usize, failed_parent: Option<usize>, cx: &mut Context<'_>) {
        self.slots.reserve();
        if let Some(parent) = failed_parent {
            return self.skip(index, Outcome::skipped(index, parent));
        }
        let Some(mut filling) = self.gate.calls.fill(index) else {
            return self.launch(index, cx);
        };
        let filled = move |draft| Progress::Filled(index, draft);
        match filling.poll_unpin(cx) {
            Poll::Ready(draft) => self.advance(filled(draft), cx),
            Poll::Pending => self.running.push(filling.map(filled).boxed()),
        }
    }

    fn advance(&mut self, progress: Progress, cx: &mut Context<'_>) {
        match progress {
            Progress::Filled(index, draft) => {
                self.gate.calls.filled(index, draft);
                self.launch(index, cx);
            }
            Progress::Ended(index, outcome) => self.end(index, outcome),
        }
    }

    /// Hands a call that is complete to the service.
    fn launch(&mut self, index: usize, cx: &mut Context<'_>) {
        if self.deadline.has_passed() {
            return self.skip(index, Outcome::timed_out(index, false));
        }
        let mut request = Request::default();
        let join_group = |request: &mut Request<_>| {
            if let Some(groups) = &self.groups {
                groups.join(index, request.extensions_mut());
            }
        };
        let record = match self.gate.pass(index, &mut request, join_group) {
            Ok(record) => record,
            Err(outcome) => return self.end(index, *outcome),
        };
        let job = Job {
            index,
            record,
            spawn: self.settings.spawn && self.group_of(index).is_none(),
            deadline: self.deadline.or_after(self.settings.call_timeout),
            // Whether a parent succeeded is known only at the end of its body.
            long_body: self.slots.takes_long_bodies() && !self.schedule.is_parent(index),
        };
        match (self.launch)(request, job, cx) {
            Launched::Ended(outcome) => self.end(index, outcome),
            Launched::Waiting(call) => self.running.push(call),
        }
    }

    /// Ends a call that does not run.
    fn skip(&mut self, index: usize, outcome: Outcome) {
        self.gate.discard(index, &outcome);
        self.end(index, outcome);
    }

    #[inline(always)]
    fn end(&mut self, index: usize, outcome: Outcome) {
        if let Outcome::Answered(answer) = &outcome {
            self.gate.calls.answered(index, answer);
        }
        if let (Some(group), Some(groups)) = (self.group_of(index), &mut self.groups) {
            return groups.record(group, outcome);
        }
        self.schedule
            .end(index, outcome.is_success(), outcome.is_error());
        self.slots.place(index, outcome);
    }
}
