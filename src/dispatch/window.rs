//! A streamed batch's window, and the long bodies that wait in it for their slots.
//!
//! Such a body may hold a connection that another call needs. So while the next slot is not ready,
//! the waiting bodies are read ahead into memory, up to `max_response_bytes`.
//!
//! In an unordered batch, a long body is also held back while other calls have yet to respond. Parts
//! cannot interleave, and a body that breaks after its slot has begun ends the whole response.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::failure::{self, Stage};
use super::quota::ResponseQuota;
use super::reader::{BodyMode, counted_head_size};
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
    calls: usize,
    started: usize,
    ended: usize,
    /// In an unordered batch, the size of the responses that wait only for the client.
    backlog: usize,
    /// The limit that the calls' responses count against.
    responses: ResponseQuota,
    /// A second limit of the same size, so that reading ahead never costs a call its response.
    read_ahead: ResponseQuota,
    /// The waiting slots whose calls ended with a long body, by index.
    long_bodies: BTreeMap<usize, LongBody>,
    /// The indexes of the long bodies that are held back, in their order of arrival.
    held_back: VecDeque<usize>,
    stall_timeout: Option<Timer>,
    yield_counter: YieldCounter,
}

struct LongBody {
    /// How many of its bytes are in the backlog.
    backlog: usize,
    /// Its share of the memory for reading ahead.
    memory: ResponseQuota,
    on_slot: Option<OnSlot>,
}

impl Window {
    pub(super) fn new(streaming: Streaming, calls: usize, responses: ResponseQuota) -> Self {
        Self {
            streaming,
            calls,
            started: 0,
            ended: 0,
            backlog: 0,
            read_ahead: ResponseQuota::new(responses.limit()),
            responses,
            long_bodies: BTreeMap::new(),
            held_back: VecDeque::new(),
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

    /// Counts the outcome of a call, and returns whether its slot has to be held back.
    pub(super) fn call_ended(
        &mut self,
        index: usize,
        outcome: &mut Outcome,
        slots: &mut Slots,
    ) -> bool {
        self.ended += 1;
        let size = self.size_in_backlog(outcome);
        self.backlog += size;
        let Some(unread) = outcome.unread_mut() else {
            return false;
        };
        let mut body = LongBody {
            backlog: size,
            memory: self.read_ahead.share(),
            on_slot: unread.on_slot.take(),
        };
        // A body that is held back counts as read ahead, so it takes nothing from the other calls.
        let is_held_back = self.streaming.is_unordered && body.memory.take(size).is_ok();
        if is_held_back {
            body.backlog = 0;
            self.leave_backlog(size);
            self.held_back.push_back(index);
        } else {
            // It has to begin at once, and must not overtake the bodies that came before it.
            self.held_back
                .drain(..)
                .for_each(|index| slots.release(index));
        }
        self.long_bodies.insert(index, body);
        is_held_back
    }

    fn size_in_backlog(&self, outcome: &Outcome) -> usize {
        match outcome {
            Outcome::Responded(response) if self.streaming.is_unordered => {
                counted_head_size(&response.headers) + response.body.len()
            }
            _ => 0,
        }
    }

    fn leave_backlog(&mut self, size: usize) {
        self.backlog -= size;
        if self.body_mode() == BodyMode::CountedStart {
            self.responses.release(size);
        }
    }

    /// Lets the slots of held bodies be sent, if those are whole or have failed. If no slot is ready
    /// then, it lets the oldest go, unless there is a call to wait for and waiting does no harm.
    pub(super) fn release_held_bodies(&mut self, slots: &mut Slots) {
        self.held_back.retain(|&index| {
            let is_unread = slots.get_mut(index).and_then(Outcome::unread_mut).is_some();
            if !is_unread {
                slots.release(index);
            }
            is_unread
        });
        let blocks_a_call = self.started < self.calls && !self.has_room(slots);
        let must_begin = self.ended == self.calls || blocks_a_call || self.read_ahead.is_full();
        if must_begin && !slots.has_next() {
            if let Some(oldest) = self.held_back.pop_front() {
                slots.release(oldest);
            }
        }
    }

    /// Prepares a slot that is about to be sent. This is the last moment at which it can fail
    /// alone.
    pub(super) fn slot_opens(&mut self, index: usize, outcome: &mut Outcome) {
        self.stall_timeout = None;
        let Some(body) = self.long_bodies.remove(&index) else {
            return self.leave_backlog(self.size_in_backlog(outcome));
        };
        self.leave_backlog(body.backlog);
        let unread = outcome.unread_mut();
        if unread.is_some_and(|unread| unread.clock.timer.has_passed()) {
            give_up(index, outcome, CallError::Deadline);
        }
        if let Some(report) = body.on_slot {
            report(outcome);
        }
    }

    /// Leaves the waiting bodies unread, because the next slot is not waiting for them. They still
    /// end at the batch's deadline.
    pub(super) fn park(&mut self, slots: &mut Slots, cx: &mut Context<'_>) {
        self.stall_timeout = None;
        for &index in self.long_bodies.keys() {
            if let Some(outcome) = slots.get_mut(index) {
                park(index, outcome, cx);
            }
        }
    }

    /// Reads the waiting bodies as far as memory allows, because the next slot may be waiting for
    /// them.
    pub(super) fn read_ahead(&mut self, slots: &mut Slots, cx: &mut Context<'_>) {
        let mut last_parked = None;
        for (&index, body) in &mut self.long_bodies {
            let Some(outcome) = slots.get_mut(index) else {
                continue;
            };
            let Some(response) = outcome.response_mut() else {
                continue;
            };
            let _budget = budget::save();
            let polled = poll_body(response, &mut body.memory, &mut self.yield_counter, cx);
            if let Poll::Ready(Err(error)) = polled {
                give_up(index, outcome, error);
                body.memory.clear();
                cx.waker().wake_by_ref();
            } else if polled.is_ready() && response.unread.is_some() {
                park(index, outcome, cx);
                last_parked = Some((index, body));
            }
        }
        let Some((index, body)) = last_parked else {
            self.stall_timeout = None;
            return;
        };
        let stall_timeout = self
            .stall_timeout
            .get_or_insert_with(|| Timer::new(Deadline::after(Some(STALL_TIMEOUT))));
        if let (Poll::Ready(()), Some(outcome)) = (stall_timeout.poll(cx), slots.get_mut(index)) {
            let limit = self.read_ahead.limit();
            give_up(index, outcome, CallError::TooLarge { limit });
            body.memory.clear();
            self.stall_timeout = None;
            cx.waker().wake_by_ref();
        }
    }
}

/// Reads a long body into memory. It is ready once the body has ended or memory is full.
fn poll_body(
    response: &mut BufferedResponse,
    memory: &mut ResponseQuota,
    yield_counter: &mut YieldCounter,
    cx: &mut Context<'_>,
) -> Poll<Result<(), CallError>> {
    while let Some(unread) = &mut response.unread {
        if memory.is_full() {
            break;
        }
        ready!(yield_counter.poll_before_frame(cx));
        match ready!(unread.poll_data(cx))? {
            Some(data) => {
                memory.add(PIECE_OVERHEAD + data.len());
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
