//! Time slices, which keep a batch with CPU-bound handlers from starving the server's other
//! clients.
//!
//! A batch always yields by waking its own task, because that works on every executor. On tokio it
//! is not enough to be fair, because such a task stays in the run queue, and a busy worker polls its
//! sockets only every 61 tasks. So at the end of a slice, the batch keeps yielding until tokio has
//! polled its sockets. Tokio does not promise to tell it, so the batch gives up after `MAX_YIELDS`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use super::budget::{self, SavedBudget};
use super::time::Deadline;

/// How long a batch may keep its thread before the sockets are polled.
const SLICE: Duration = Duration::from_micros(500);

/// The most steps in one poll. Where the clock stands still, this is the only limit.
const MAX_STEPS: u8 = 128;

/// How often a batch yields at most while it waits for tokio to poll the sockets.
const MAX_YIELDS: u8 = 255;

/// Decides before each step of a batch whether the batch has to yield first.
pub(crate) struct TimeSlice {
    state: State,
    /// What is left of the slice. It is brought up to date whenever the batch stops running.
    time_left: Duration,
    steps_left: u8,
}

enum State {
    /// The batch is new, or is waiting for its calls. That time is not counted.
    Paused,
    Running {
        ends_at: Deadline,
    },
    /// The batch has yielded, and goes on at its next poll.
    Yielded,
    /// The batch has used up a slice, and yields until `signal` is set or no yields are left.
    AwaitingIo {
        signal: Arc<IoSignal>,
        yields_left: u8,
    },
}

/// The permission to take one step. Dropping it restores the cooperative budget that the step used.
pub(crate) struct StepPermit {
    /// The end of the slice, for a step that polls many futures.
    pub(crate) ends_at: Deadline,
    _budget: SavedBudget,
}

impl TimeSlice {
    pub(crate) fn new() -> Self {
        Self {
            state: State::Paused,
            time_left: SLICE,
            steps_left: 0,
        }
    }

    /// Returns the permit for a step, or yields. The caller has to [`pause`](Self::pause) the slice
    /// if the step is pending.
    #[inline]
    pub(crate) fn poll_permit(&mut self, cx: &mut Context<'_>) -> Poll<StepPermit> {
        let ends_at = match self.state {
            State::Running { ends_at } if self.steps_left > 0 && !ends_at.has_passed() => ends_at,
            _ => {
                if self.must_yield() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                self.resume()
            }
        };
        self.steps_left -= 1;
        Poll::Ready(StepPermit {
            ends_at,
            _budget: budget::save(),
        })
    }

    /// Stops counting time, because the task is about to wait.
    pub(crate) fn pause(&mut self) {
        if let State::Running { ends_at } = self.state {
            self.time_left = ends_at.time_left().unwrap_or(SLICE);
            self.state = State::Paused;
        }
    }

    /// Gives up the rest of the slice, so that other tasks and the sockets come first.
    pub(crate) fn end(&mut self) {
        self.time_left = Duration::ZERO;
        self.state = State::Paused;
    }

    /// Returns whether the batch has to yield before it runs again, and records that it does.
    fn must_yield(&mut self) -> bool {
        match &mut self.state {
            State::Yielded => return false,
            State::AwaitingIo {
                signal,
                yields_left,
            } => {
                *yields_left -= 1;
                // One more yield lets the tasks that the sockets have woken go first.
                if *yields_left == 0 || signal.is_set() {
                    self.state = State::Yielded;
                }
                return true;
            }
            // Other work in this poll, such as reading the envelope, may have used up the budget.
            State::Paused if !self.time_left.is_zero() && budget::is_enough() => return false,
            State::Paused => {}
            State::Running { .. } => self.pause(),
        }
        self.state = State::Yielded;
        if self.time_left.is_zero() {
            self.time_left = SLICE;
            self.state = State::AwaitingIo {
                signal: IoSignal::register(),
                yields_left: MAX_YIELDS,
            };
        }
        true
    }

    fn resume(&mut self) -> Deadline {
        // Only tokio's clock stands still in a simulation. Any other would make its runs differ.
        let ends_at = Deadline::after(cfg!(feature = "tokio").then_some(self.time_left));
        self.state = State::Running { ends_at };
        self.steps_left = MAX_STEPS;
        ends_at
    }
}

/// A flag that tokio sets once it has polled its sockets. Outside a runtime, it is set at once.
#[derive(Default)]
struct IoSignal(AtomicBool);

impl IoSignal {
    fn register() -> Arc<Self> {
        let signal = Arc::new(Self::default());
        wake_after_io(&Waker::from(Arc::clone(&signal)));
        signal
    }

    fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Wake for IoSignal {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[cfg(feature = "tokio")]
fn wake_after_io(waker: &Waker) {
    let _ = std::pin::pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(waker));
}

#[cfg(not(feature = "tokio"))]
fn wake_after_io(waker: &Waker) {
    waker.wake_by_ref();
}
