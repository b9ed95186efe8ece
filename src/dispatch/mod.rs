//! Runs the calls of one batch and yields their outcomes in request order. It knows no format.

mod answer;
mod launch;
mod observe;
mod schedule;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Request;

pub(crate) use answer::Limit;
pub(crate) use launch::{Launcher, launcher};
pub use observe::CallReport;
pub(crate) use schedule::Schedule;

use self::launch::{Job, Launched, Running};
use self::observe::Watch;
use crate::body::Payload;
use crate::call::{BatchInfo, Budget, Draft, Outcome, Plan, Preparer, References};
use crate::config::Config;
use crate::error::Refusal;
use crate::time::{Deadline, Pace};

pub(crate) struct Dispatcher {
    running: FuturesUnordered<Running>,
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
        plan: Plan,
        schedule: Schedule,
        preparer: Preparer,
        launch: Launcher,
        deadline: Deadline,
    ) -> Self {
        Self {
            running: FuturesUnordered::new(),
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
            if self.has_room() {
                if let Some((index, failed_parent)) = self.schedule.next() {
                    self.start(index, failed_parent, cx);
                    continue;
                }
            }
            // The schedule has no cycle, so while a slot is open, some call is running.
            let Some((index, outcome)) = ready!(self.running.poll_next_unpin(cx)) else {
                return Poll::Ready(None);
            };
            self.settle(index, outcome);
        }
    }

    /// The next slot may need more parents than the window holds, so one call may always run.
    #[inline]
    fn has_room(&self) -> bool {
        self.running.is_empty()
            || (self.running.len() < self.config.concurrency
                && self.started - self.sent < self.window)
    }

    fn start(&mut self, index: usize, failed_parent: Option<usize>, cx: &mut Context<'_>) {
        self.started += 1;
        let request = match failed_parent {
            Some(parent) => Err(Outcome::skipped(index, parent)),
            None if self.deadline.has_passed() => Err(Outcome::timed_out(index, false)),
            None => self.prepare(index),
        };
        let watch = Watch::start(&self.config, self.batch(), index, request.as_ref().ok());
        let checked = request.and_then(|request| self.check(index, &request).map(|()| request));
        let outcome = match checked {
            Ok(request) => {
                let job = Job {
                    index,
                    watch,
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
        self.settle(index, outcome);
    }

    #[inline]
    fn prepare(&mut self, index: usize) -> Result<Request<Payload>, Outcome> {
        let draft = (self.calls[index].take()).ok_or_else(|| Outcome::failed(index))?;
        let request = draft.and_then(|mut draft| {
            if let Some(references) = &mut self.references {
                references.fill(index, &mut draft, &mut self.budget)?;
            }
            self.preparer.prepare(index, draft)
        });
        request.map_err(|refusal| Outcome::Refused(refusal.in_call(index)))
    }

    #[inline]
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

    #[inline]
    fn settle(&mut self, index: usize, outcome: Outcome) {
        if let (Some(references), Outcome::Answered(answer)) = (&mut self.references, &outcome) {
            references.keep(index, answer);
        }
        self.schedule.end(index, outcome.is_success());
        let offset = index - self.sent;
        if offset >= self.slots.len() {
            self.slots.resize_with(offset, || None);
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
                self.settle(index, outcome);
            }
            other.as_mut().poll(cx)
        })
        .await
    }
}
