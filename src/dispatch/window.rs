//! A streamed batch's window, and the long bodies that wait in it for their slots.
//!
//! Such a body may hold a connection that an earlier call needs. So while the next slot is not
//! ready, the waiting bodies are read ahead into memory, up to `max_response_bytes`.

use std::collections::BTreeMap;
use std::task::{Context, Poll};
use std::time::Duration;

use super::failure::{self, Stage};
use super::reader::{BodyMode, ResponseQuota, counted_head_size};
use super::slots::Slots;
use crate::body::compact;
use crate::model::{BufferedResponse, CallError, OnSlot, Outcome};
use crate::runtime::{Deadline, Timer, YieldCounter, budget};

/// How long the next slot may make no progress while long bodies are left unread for lack of
/// memory. Its call may be slow, or it may be waiting for one of them, and only a timeout can end
/// that.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The memory that a piece of a body takes in addition to its bytes.
const PIECE_OVERHEAD: usize = 64;

/// In an unordered batch, no call starts while this many bytes wait for the client.
const MAX_BACKLOG: usize = 1 << 20;

/// How a streamed batch is sent.
#[derive(Clone, Copy)]
pub(crate) struct Streaming {
    /// How many calls may be between their start and their slot.
    pub(crate) window: Option<usize>,
    /// Whether each slot is sent when its call ends, and not in request order.
    pub(crate) is_unordered: bool,
    /// Whether the format can send a long body piece by piece.
    pub(crate) takes_long_bodies: bool,
}

pub(super) struct Window {
    pub(super) streaming: Streaming,
    started: usize,
    quota: ResponseQuota,
    /// In an unordered batch, the size of each response that waits for the client, and their sum.
    unsent: BTreeMap<usize, usize>,
    backlog: usize,
    /// For each waiting slot that had a long body, how much of it was read ahead.
    read_ahead: BTreeMap<usize, usize>,
    on_slot: BTreeMap<usize, OnSlot>,
    memory: Memory,
    stall_timeout: Option<Timer>,
    yield_counter: YieldCounter,
}

struct Memory {
    used: usize,
    limit: usize,
}

impl Window {
    pub(super) fn new(streaming: Streaming, quota: ResponseQuota) -> Self {
        let limit = quota.limit();
        Self {
            streaming,
            started: 0,
            quota,
            unsent: BTreeMap::new(),
            backlog: 0,
            read_ahead: BTreeMap::new(),
            on_slot: BTreeMap::new(),
            memory: Memory { used: 0, limit },
            stall_timeout: None,
            yield_counter: YieldCounter::default(),
        }
    }

    pub(super) fn has_room(&self, slots: &Slots) -> bool {
        let in_window = self.started.saturating_sub(slots.sent());
        self.streaming.window.is_none_or(|size| in_window < size) && self.backlog < MAX_BACKLOG
    }

    pub(super) fn body_mode(&self) -> BodyMode {
        match self.streaming.window {
            _ if !self.streaming.takes_long_bodies => BodyMode::Whole,
            Some(_) => BodyMode::Start,
            None => BodyMode::CountedStart,
        }
    }

    pub(super) fn call_started(&mut self) {
        self.started += 1;
    }

    pub(super) fn call_ended(&mut self, index: usize, outcome: &mut Outcome) {
        if let Some(response) = outcome
            .response_mut()
            .filter(|_| self.streaming.is_unordered)
        {
            let size = counted_head_size(&response.headers) + response.body.len();
            self.unsent.insert(index, size);
            self.backlog += size;
        }
        if let Some(unread) = outcome.unread_mut() {
            self.on_slot
                .extend(unread.on_slot.take().map(|report| (index, report)));
            self.read_ahead.insert(index, 0);
        }
    }

    /// Prepares a slot that is about to be sent. This is the last moment at which it can fail
    /// alone.
    pub(super) fn slot_opens(&mut self, index: usize, outcome: &mut Outcome) {
        self.stall_timeout = None;
        self.memory.used -= self.read_ahead.remove(&index).unwrap_or(0);
        if let Some(size) = self.unsent.remove(&index) {
            self.backlog -= size;
            if self.body_mode() == BodyMode::CountedStart {
                self.quota.release(size);
            }
        }
        let unread = outcome.unread_mut();
        if unread.is_some_and(|unread| unread.clock.timer.has_passed()) {
            give_up(index, outcome, CallError::Deadline);
        }
        if let Some(report) = self.on_slot.remove(&index) {
            report(outcome);
        }
    }

    /// Leaves the waiting bodies unread, because the next slot is not waiting for them. They still
    /// end at the batch's deadline.
    pub(super) fn park(&mut self, slots: &mut Slots, cx: &mut Context<'_>) {
        self.stall_timeout = None;
        for &index in self.read_ahead.keys() {
            if let Some(outcome) = slots.get_mut(index) {
                park(index, outcome, cx);
            }
        }
    }

    /// Reads the waiting bodies as far as memory allows, because the next slot may be waiting for
    /// them.
    pub(super) fn read_ahead(&mut self, slots: &mut Slots, cx: &mut Context<'_>) {
        let mut last_parked = None;
        for (&index, read) in &mut self.read_ahead {
            let Some(outcome) = slots.get_mut(index) else {
                continue;
            };
            let Some(response) = outcome.response_mut() else {
                continue;
            };
            let before = self.memory.used;
            let _budget = budget::save();
            let polled = poll_body(response, &mut self.memory, &mut self.yield_counter, cx);
            *read += self.memory.used - before;
            if let Poll::Ready(Err(error)) = polled {
                give_up(index, outcome, error);
                self.memory.used -= std::mem::take(read);
                cx.waker().wake_by_ref();
            } else if polled.is_ready() && response.unread.is_some() {
                park(index, outcome, cx);
                last_parked = Some(index);
            }
        }
        let Some(index) = last_parked else {
            self.stall_timeout = None;
            return;
        };
        let stall_timeout = self
            .stall_timeout
            .get_or_insert_with(|| Timer::new(Deadline::after(Some(STALL_TIMEOUT))));
        if let (Poll::Ready(()), Some(outcome)) = (stall_timeout.poll(cx), slots.get_mut(index)) {
            let limit = self.memory.limit;
            give_up(index, outcome, CallError::TooLarge { limit });
            self.memory.used -= self.read_ahead.remove(&index).unwrap_or(0);
            self.stall_timeout = None;
            cx.waker().wake_by_ref();
        }
    }
}

/// Reads a long body into memory. It is ready once the body has ended or memory is full.
fn poll_body(
    response: &mut BufferedResponse,
    memory: &mut Memory,
    yield_counter: &mut YieldCounter,
    cx: &mut Context<'_>,
) -> Poll<Result<(), CallError>> {
    while let Some(unread) = response
        .unread
        .as_mut()
        .filter(|_| memory.used < memory.limit)
    {
        std::task::ready!(yield_counter.poll_step(cx));
        match std::task::ready!(unread.poll_data(cx))? {
            Some(data) => {
                memory.used += PIECE_OVERHEAD + data.len();
                response.body.push(compact(data));
            }
            None => response.unread = None,
        }
    }
    Poll::Ready(Ok(()))
}

fn park(index: usize, outcome: &mut Outcome, cx: &mut Context<'_>) {
    let Some(unread) = outcome.unread_mut() else {
        return;
    };
    unread.clock.stop();
    if unread.clock.timer.poll(cx).is_ready() {
        give_up(index, outcome, CallError::Deadline);
    }
}

/// Drops a long body, and makes its slot say why.
fn give_up(index: usize, outcome: &mut Outcome, error: CallError) {
    let unread = outcome
        .response_mut()
        .and_then(|response| response.unread.take());
    let is_write = unread.as_ref().is_some_and(|unread| unread.is_write);
    failure::release(index, || drop(unread));
    *outcome = failure::outcome(index, error, Stage::Responded(outcome.status()), is_write);
}
