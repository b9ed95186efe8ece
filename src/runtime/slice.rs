//! Time slices, which keep a batch with CPU-bound handlers from starving the server's other
//! clients.
//!
//! A task that wakes itself stays in tokio's run queue, and a busy worker polls its sockets only
//! every 61 tasks. So at the end of a slice, the batch waits for the wake of `yield_now`, which tokio
//! defers until it has polled the sockets. Other wakes do not end that wait.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;

use super::lock;

/// How long a batch may keep its thread. This is real time, also where tokio's clock is paused.
const SLICE: Duration = Duration::from_micros(500);

/// Adds up the time for which a batch has kept its thread, and yields when a slice is used up.
pub(crate) struct TimeSlice {
    state: State,
    resumption: Option<Arc<Resumption>>,
}

enum State {
    /// The task is waiting for something else, and has this much of the slice left.
    Paused(Duration),
    Running {
        ends_at: Instant,
    },
    Yielded,
}

impl Default for TimeSlice {
    fn default() -> Self {
        Self {
            state: State::Paused(SLICE),
            resumption: None,
        }
    }
}

impl TimeSlice {
    /// Returns the end of the slice if work may go on, and yields if the slice is used up.
    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        let left = match self.state {
            State::Running { ends_at } if Instant::now() < ends_at => return Poll::Ready(ends_at),
            State::Paused(left) if !left.is_zero() => left,
            State::Yielded if self.has_resumed(cx) => SLICE,
            State::Yielded => return Poll::Pending,
            State::Running { .. } | State::Paused(_) => {
                self.yield_now(cx);
                return Poll::Pending;
            }
        };
        let ends_at = Instant::now() + left;
        self.state = State::Running { ends_at };
        Poll::Ready(ends_at)
    }

    /// Stops counting time, because the task is about to wait.
    #[inline]
    pub(crate) fn pause(&mut self) {
        if let State::Running { ends_at } = self.state {
            self.state = State::Paused(ends_at.saturating_duration_since(Instant::now()));
        }
    }

    /// Ends the slice, so that the next poll yields.
    pub(crate) fn end(&mut self) {
        self.state = State::Paused(Duration::ZERO);
    }

    fn yield_now(&mut self, cx: &mut Context<'_>) {
        self.state = State::Yielded;
        let resumption = self.resumption.get_or_insert_default();
        resumption.is_due.store(false, SeqCst);
        resumption.task.register(cx.waker());
        wake_after_io(&Waker::from(Arc::clone(resumption)));
    }

    fn has_resumed(&self, cx: &mut Context<'_>) -> bool {
        self.resumption.as_ref().is_none_or(|resumption| {
            resumption.task.register(cx.waker());
            resumption.is_due.swap(false, SeqCst)
        })
    }
}

/// A waker that distinguishes the end of a yield from the task's other wakes.
#[derive(Default)]
struct Resumption {
    is_due: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Resumption {
    fn wake(self: Arc<Self>) {
        self.is_due.store(true, SeqCst);
        self.task.wake();
    }
}

/// Outside a tokio runtime, `yield_now` wakes at once.
#[cfg(feature = "tokio")]
fn wake_after_io(waker: &Waker) {
    let _ = std::pin::pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(waker));
}

#[cfg(not(feature = "tokio"))]
fn wake_after_io(waker: &Waker) {
    waker.wake_by_ref();
}

/// The end of the current slice, shared with the futures that are polled within it.
#[derive(Clone)]
pub(crate) struct SliceEnd(Arc<Mutex<Instant>>);

impl SliceEnd {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(crate) fn set(&self, ends_at: Instant) {
        *lock(&self.0) = ends_at;
    }

    pub(crate) fn has_passed(&self) -> bool {
        Instant::now() >= *lock(&self.0)
    }
}
