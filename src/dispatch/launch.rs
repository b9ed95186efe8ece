//! Runs one call, so that an error, a panic or a deadline costs only its slot. The rest of
//! dispatch does not know the service's type.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use http::Request;
use pin_project_lite::pin_project;

use super::exchange::Exchange;
use super::limit::Limit;
use super::observe::Watch;
use super::reader::{Fault, Reader};
use crate::body::Payload;
use crate::bounds::{Inner, SendBody};
use crate::call::Outcome;
use crate::time::{Deadline, Timer};

pub(crate) struct Job {
    pub(super) index: usize,
    pub(super) watch: Option<Box<Watch>>,
    pub(super) deadline: Deadline,
    /// Whether a long body is left to be read while it is sent.
    pub(super) long_body: bool,
    pub(super) spawn: bool,
}

pub(crate) enum Launched {
    Ended(Outcome),
    Running(Running),
}

pub(crate) type Launcher =
    Box<dyn FnMut(Request<Payload>, Job, &mut Context<'_>) -> Launched + Send>;

pub(crate) fn launcher<S, ReqBody, ResBody>(service: S, max_response_bytes: usize) -> Launcher
where
    S: Inner<ReqBody, ResBody>,
    ReqBody: SendBody,
    ResBody: SendBody,
{
    let limit = Limit::new(max_response_bytes);
    // Most calls end at their first poll. They share one allocation and never join the set.
    let mut spare: Option<Call<Exchange<S, S::Future, ResBody>>> = None;
    Box::new(move |request, job, cx| {
        let mut call = (spare.take()).unwrap_or_else(|| Box::pin(Guarded::new(limit.share())));
        let (index, this) = (job.index, call.as_mut().project());
        (*this.index, *this.watch, *this.timer) = (index, job.watch, Timer::new(job.deadline));
        (this.reader).expect(request.method(), job.long_body.then_some(job.deadline));
        let finish = move |mut call: Call<_>| {
            poll_fn(move |cx| {
                let outcome = ready!(call.as_mut().guard(cx, Exchange::poll));
                Poll::Ready((index, outcome))
            })
        };
        #[cfg(feature = "tokio")]
        if job.spawn {
            let waiting = Exchange::waiting(service.clone(), request);
            call.as_mut().project().exchange.set(waiting);
            let task = crate::task::Task::spawn(finish(call));
            let failed = move |_| (index, Outcome::failed(index));
            return Launched::Running(Running(Box::pin(async move {
                task.await.unwrap_or_else(failed)
            })));
        }
        let first = call.as_mut().guard(cx, |mut exchange, reader, cx| {
            ready!(exchange.as_mut().begin(service.clone(), request, cx))?;
            exchange.poll(reader, cx)
        });
        match first {
            Poll::Ready(outcome) => {
                spare = matches!(outcome, Outcome::Answered(_)).then_some(call);
                Launched::Ended(outcome)
            }
            Poll::Pending => Launched::Running(Running(Box::pin(finish(call)))),
        }
    })
}

/// A call that is waiting.
pub(crate) struct Running(BoxFuture<'static, (usize, Outcome)>);

impl Future for Running {
    type Output = (usize, Outcome);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // Once tokio's budget is used up, the set would poll every woken call in vain, each round.
        // Waking at once makes it yield instead.
        #[cfg(feature = "tokio")]
        if !tokio::task::coop::has_budget_remaining() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.0.as_mut().poll(cx)
    }
}

type Call<E> = Pin<Box<Guarded<E>>>;

pin_project! {
    struct Guarded<E> {
        #[pin]
        exchange: E,
        reader: Reader,
        index: usize,
        watch: Option<Box<Watch>>,
        timer: Timer,
    }
}

impl<E: Default> Guarded<E> {
    fn new(limit: Limit) -> Self {
        Self {
            exchange: E::default(),
            reader: Reader::new(limit),
            index: 0,
            watch: None,
            timer: Timer::new(Deadline::default()),
        }
    }

    /// Takes a `step` of the exchange in the call's span.
    #[inline(always)]
    fn guard(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut E>, &mut Reader, &mut Context<'_>) -> Poll<Result<(), Fault>>,
    ) -> Poll<Outcome> {
        let mut this = self.project();
        let entered = this.watch.as_ref().map(|watch| watch.span.enter());
        let step = AssertUnwindSafe(|| step(this.exchange.as_mut(), this.reader, cx));
        let ended = match catch_unwind(step) {
            Ok(Poll::Ready(ended)) => ended,
            Ok(Poll::Pending) => ready!(this.timer.poll(cx).map(|()| Err(Fault::Deadline))),
            Err(_) => Err(Fault::Panic),
        };
        let outcome = match ended {
            Ok(()) => Outcome::Answered(this.reader.take()),
            Err(fault) => abandon(this.exchange, *this.index, fault),
        };
        drop(entered);
        Watch::end(this.watch.take(), &outcome);
        Poll::Ready(outcome)
    }
}

/// Releases what a call holds, and says why it has no answer.
#[cold]
fn abandon(mut exchange: Pin<&mut impl Default>, index: usize, fault: Fault) -> Outcome {
    // Destructors may panic too.
    if catch_unwind(AssertUnwindSafe(|| exchange.set(Default::default()))).is_err() {
        tracing::error!(index, "a call panicked when it was cancelled");
    }
    match fault {
        Fault::Error(error) => tracing::error!(index, %error, "a call failed"),
        Fault::Panic => tracing::error!(index, "a call panicked"),
        Fault::Deadline => return Outcome::timed_out(index, true),
        Fault::TooLarge(refusal) => return Outcome::Refused(refusal.in_call(index)),
    }
    Outcome::failed(index)
}
