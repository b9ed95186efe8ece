//! The loop that starts each call when it may run, and collects the outcomes.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use http::Request;

use super::DispatchSettings;
use super::gate::Gate;
use super::group::{EndedGroup, Groups, Step};
use super::launch::{Job, Launched, Launcher};
use super::quota::ResponseQuota;
use super::reader::BodyMode;
use super::running::{Progress, Running};
use super::schedule::{Schedule, Verdict, atomic_order};
use super::slots::Slots;
use super::window::{Streaming, Window};
use crate::error::Refusal;
use crate::model::{BatchInfo, Dependencies, Filling, Order, Outcome};
use crate::request::Calls;
use crate::runtime::{Deadline, TimeLimit, TimeSlice};
use crate::wire::SHARED;

/// Runs the calls of one batch, one step at a time.
///
/// A call is in `schedule` until it may start, in `running` while it waits, and in `slots` from its end
/// until its slot is sent. A group's calls are started by their group instead, which holds their
/// outcomes until it ends. Each call gets exactly one outcome, even if it never runs.
pub(crate) struct Dispatcher {
    // This is dropped first, so that no call outlives its group's transaction.
    running: Running,
    groups: Option<Box<Groups>>,
    schedule: Schedule,
    calls: Calls,
    gate: Gate,
    launch: Launcher,
    slots: Slots,
    /// This is set only in a streamed batch.
    window: Option<Box<Window>>,
    settings: Arc<DispatchSettings>,
    deadline: Deadline,
    quota: ResponseQuota,
    slice: TimeSlice,
}

impl Dispatcher {
    /// Fails if the `dependencies` have a cycle. No call starts until the dispatcher is polled.
    pub(crate) fn new(
        settings: &Arc<DispatchSettings>,
        calls: Calls,
        mut dependencies: Dependencies,
        deadline: Deadline,
        launch: Launcher,
        max_response_bytes: usize,
    ) -> Result<Self, Refusal> {
        // An atomic batch runs as one group, whose order takes over from the dependencies.
        let mut run_order = Vec::new();
        if dependencies.is_atomic && calls.len() > 0 {
            let parents = std::mem::take(&mut dependencies.parents);
            run_order = atomic_order(calls.len(), parents, &dependencies.groups)?;
            dependencies.order = Order::Any;
            dependencies.groups.clear();
            dependencies.groups.push(0..calls.len());
        }
        let Dependencies {
            order,
            parents,
            groups,
            group_policy,
            ..
        } = dependencies;
        let has_groups = !groups.is_empty();
        Ok(Self {
            running: Running::default(),
            groups: has_groups
                .then(|| Box::new(Groups::new(groups, run_order, group_policy, deadline))),
            schedule: Schedule::new(calls.len(), order, parents)?,
            gate: Gate::new(settings, calls.builder().batch().format),
            calls,
            launch,
            slots: Slots::default(),
            settings: Arc::clone(settings),
            deadline,
            quota: ResponseQuota::new(max_response_bytes),
            slice: TimeSlice::new(),
            window: None,
        })
    }

    pub(crate) fn calls_mut(&mut self) -> &mut Calls {
        &mut self.calls
    }

    #[inline]
    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        self.calls.builder().batch()
    }

    /// Prepares for slots that are sent while other calls still run.
    pub(crate) fn stream(&mut self, streaming: Streaming) {
        if streaming.is_unordered {
            self.slots = Slots::unordered();
        }
        let window = Window::new(streaming, self.calls.len(), self.quota.share());
        self.window = Some(Box::new(window));
    }

    /// Takes one `step` of the batch's work, unless the batch has to yield first. This is the only
    /// place where the dispatcher yields. The step is told when the time slice ends.
    #[inline]
    pub(crate) fn poll_work<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(&mut Self, Deadline, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let permit = ready!(self.slice.poll_permit(cx));
        let polled = step(self, permit.ends_at, cx);
        if polled.is_pending() {
            self.slice.pause();
        }
        polled
    }

    /// Makes the calls wait until other tasks have run once.
    pub(crate) fn end_time_slice(&mut self) {
        self.slice.end();
    }

    /// Returns a call's position in an order that has each call after all those that it waits for.
    /// `forward_cookies` sorts cookies by it, so that the call which ran later wins.
    pub(crate) fn run_order(&self, index: usize) -> usize {
        let in_atomic = self
            .groups
            .as_ref()
            .and_then(|groups| groups.atomic_position(index));
        let first = self.group_of(index).map_or(index, |group| group.start);
        in_atomic.unwrap_or_else(|| self.schedule.rank(first))
    }

    /// Runs calls until the next slot is ready, and returns its index and outcome.
    #[inline]
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Outcome)>> {
        while self.slots.sent() < self.calls.len() {
            ready!(self.poll_work(cx, Self::work_towards_next_slot));
            if let Some((index, mut outcome)) = self.slots.pop() {
                if let Some(window) = &mut self.window {
                    window.slot_opens(index, &mut outcome);
                }
                outcome.finish_headers();
                return Poll::Ready(Some((index, outcome)));
            }
        }
        Poll::Ready(None)
    }

    /// Lets the calls in flight go on while a slot is being sent, so that none of them holds a
    /// permit that others need. New calls start only in an unordered batch.
    ///
    /// `is_slot_waiting` says that the open slot is waiting for its own body, and not for the client.
    pub(crate) fn poll_in_flight(&mut self, is_slot_waiting: bool, cx: &mut Context<'_>) {
        while self.poll_work(cx, Self::work_beside_open_slot).is_ready() {}
        match &mut self.window {
            Some(window) if is_slot_waiting => window.read_ahead(&mut self.slots, cx),
            Some(window) => window.park(&mut self.slots, cx),
            None => {}
        }
    }

    fn work_beside_open_slot(&mut self, ends_at: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        let window = self.window.as_deref();
        let may_start = window
            .is_some_and(|window| window.streaming.is_unordered && window.has_room(&self.slots));
        if may_start && self.start_next(cx) {
            return Poll::Ready(());
        }
        self.poll_running(ends_at, cx)
    }

    /// Advances a group, starts a call, or polls the calls that are waiting.
    #[inline]
    fn work_towards_next_slot(&mut self, ends_at: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        // Encoding a slot that is ready counts as this step's work.
        if self.slots.has_next() {
            return Poll::Ready(());
        }
        // An open group goes first. Otherwise it could starve while it holds a database lock.
        match self.groups.as_mut().map(|groups| groups.poll_next(cx)) {
            Some(Poll::Ready(Step::Run(index))) => self.start(index, None, cx),
            Some(Poll::Ready(Step::End(group))) => self.end_group(group),
            _ if self.start_next(cx) || self.poll_running(ends_at, cx).is_ready() => {}
            _ => return self.poll_long_bodies(cx),
        }
        Poll::Ready(())
    }

    /// Reads ahead in long bodies while all calls wait. That may make a slot ready.
    fn poll_long_bodies(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(window) = &mut self.window {
            window.read_ahead(&mut self.slots, cx);
            window.release_held_bodies(&mut self.slots);
        }
        if self.slots.has_next() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Starts the next call or group, and returns whether there was one that could start.
    #[inline(always)]
    fn start_next(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(index) = self.schedule.peek().filter(|&index| self.may_start(index)) else {
            return false;
        };
        let failed_parent = self.schedule.take();
        match self.group_of(index) {
            None => self.start(index, failed_parent, cx),
            Some(group) if group.start == index => self.start_group(group, failed_parent),
            Some(_) => {}
        }
        true
    }

    /// Polls the waiting calls until one makes progress, or until the time slice `ends_at`.
    fn poll_running(&mut self, ends_at: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(progress) = ready!(self.running.poll_progress(ends_at, cx)) {
            self.advance(progress, cx);
        }
        Poll::Ready(())
    }

    #[inline]
    fn may_start(&self, index: usize) -> bool {
        let (running, groups) = (self.running.len(), self.groups.as_deref());
        let active = running + groups.map_or(0, Groups::waiting);
        // One call may always run, because the next slot may need more parents than the window
        // holds.
        if active == 0 {
            return true;
        }
        !self.schedule.is_sequential()
            && active < self.settings.concurrency
            && self
                .window
                .as_ref()
                .is_none_or(|window| window.has_room(&self.slots))
            && self.calls.has_memory_for(index)
            && groups.is_none_or(|groups| groups.lets_start(index, running))
    }

    #[inline]
    fn group_of(&self, index: usize) -> Option<Range<usize>> {
        self.groups.as_ref()?.of(index)
    }

    /// Starts a group. No transaction is begun for a group that is sure to fail.
    fn start_group(&mut self, group: Range<usize>, failed_parent: Option<usize>) {
        let Some(groups) = &mut self.groups else {
            return;
        };
        let (gate, calls) = (&mut self.gate, &mut self.calls);
        let malformed = group.clone().find(|&call| calls.refusal(call).is_some());
        let mut cause = failed_parent.or(malformed);
        let is_late = self.deadline.has_passed();
        let mut refused = None;
        if cause.is_none() && !is_late && groups.has_transactions() {
            for call in group.clone() {
                if let Err(outcome) = gate.check_early(calls, call) {
                    (cause, refused) = (Some(call), Some(outcome));
                    break;
                }
            }
        }
        if cause.is_none() && !is_late {
            return groups.start(group, calls.builder().envelope());
        }
        let outcomes = group.clone().map(|call| {
            if let Some(refusal) = calls.refusal(call) {
                Gate::note_unbuilt_call(calls);
                return Outcome::Refused(refusal.clone().in_call(call));
            }
            match (refused.take_if(|_| cause == Some(call)), cause) {
                (Some(outcome), _) => *outcome,
                (None, Some(cause)) => Outcome::skipped(call, cause),
                (None, None) => Outcome::timed_out_before_start(call),
            }
        });
        let outcomes = outcomes.collect();
        let cause = cause.unwrap_or(group.start);
        self.end_group(EndedGroup {
            first: group.start,
            outcomes,
            verdict: Verdict::Error { cause },
        });
    }

    fn end_group(&mut self, group: EndedGroup) {
        self.schedule.end(group.first, group.verdict);
        for (index, outcome) in (group.first..).zip(group.outcomes) {
            self.gate.discard(&mut self.calls, index, &outcome);
            self.slots.insert(index, outcome);
        }
    }

    #[inline(always)]
    fn start(&mut self, index: usize, failed_parent: Option<usize>, cx: &mut Context<'_>) {
        if let Some(window) = &mut self.window {
            window.call_started();
        }
        if let Some(parent) = failed_parent {
            return self.skip(index, Outcome::skipped(index, parent));
        }
        match self.calls.fill(index) {
            None => self.launch(index, cx),
            Some(filling) => self.fill(index, filling, cx),
        }
    }

    fn fill(&mut self, index: usize, mut filling: Filling, cx: &mut Context<'_>) {
        let filled = move |draft| Progress::Filled(index, draft);
        match filling.poll_unpin(cx) {
            Poll::Ready(draft) => self.advance(filled(draft), cx),
            Poll::Pending => self.running.push(filling.map(filled).boxed()),
        }
    }

    fn advance(&mut self, progress: Progress, cx: &mut Context<'_>) {
        match progress {
            Progress::Filled(index, draft) => {
                self.calls.filled(index, draft);
                self.launch(index, cx);
            }
            Progress::Ended(index, outcome) => self.end(index, outcome),
        }
    }

    /// Hands a call to the service, once its references are filled in.
    fn launch(&mut self, index: usize, cx: &mut Context<'_>) {
        let of_group = self
            .groups
            .as_ref()
            .and_then(|groups| groups.running(index));
        let is_in_group = of_group.is_some();
        let deadline = of_group.map_or(self.deadline, |call| call.deadline);
        let transaction = of_group.and_then(|call| call.transaction.clone());
        if deadline.has_passed() {
            return self.skip(index, Outcome::timed_out_before_start(index));
        }
        let mut request = Request::default();
        let join_group = |request: &mut Request<_>| {
            if let Some(groups) = &mut self.groups {
                groups.join(index, request);
            }
        };
        let record = match self
            .gate
            .pass(&mut self.calls, index, &mut request, join_group)
        {
            Ok(record) => record,
            Err(outcome) => return self.end(index, *outcome),
        };
        // Whether a parent or a group's call succeeded is known only at the end of its body.
        let body_mode = match &self.window {
            Some(window) if !is_in_group && !self.schedule.is_parent(index) => window.body_mode(),
            _ => BodyMode::Whole,
        };
        let job = Job {
            index,
            record,
            spawn: self.settings.spawn && !is_in_group,
            time: TimeLimit {
                fixed: deadline,
                own: Deadline::after(self.settings.call_timeout),
            },
            body_mode,
            quota: &self.quota,
        };
        let launched = match transaction {
            None => (self.launch)(request, job, cx),
            Some(transaction) => transaction.launch(index, || (self.launch)(request, job, cx)),
        };
        match launched {
            Launched::Ended(outcome) => self.end(index, outcome),
            Launched::Waiting(call) => self.running.push(call),
        }
    }

    /// Ends a call that does not run.
    fn skip(&mut self, index: usize, outcome: Outcome) {
        self.gate.discard(&mut self.calls, index, &outcome);
        self.end(index, outcome);
    }

    #[inline(always)]
    fn end(&mut self, index: usize, mut outcome: Outcome) {
        if let Some(response) = outcome.response_mut() {
            // A response that is kept is compacted. Most are short, and are copied into their slots
            // at once.
            let waits = index != self.slots.sent() || self.groups.is_some();
            if waits || response.body.len() >= SHARED || self.schedule.is_parent(index) {
                response.body.compact();
            }
        }
        self.calls.ended(index, &outcome);
        let window = self.window.as_mut();
        let is_held_back =
            window.is_some_and(|window| window.call_ended(index, &mut outcome, &mut self.slots));
        if let (Some(_), Some(groups)) = (self.group_of(index), &mut self.groups) {
            return groups.call_ended(index, outcome);
        }
        self.schedule.end(index, Verdict::of(index, &outcome));
        self.slots.hold_back(index, outcome);
        if !is_held_back {
            self.slots.release(index);
        }
    }
}
