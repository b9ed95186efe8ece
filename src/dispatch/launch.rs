//! Runs one call, so that an error, a panic or a deadline costs only its slot. The rest of
//! dispatch does not know the service's type.

use std::future::poll_fn;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Request;
use pin_project_lite::pin_project;
use tracing::Instrument;

use super::bounds::{Inner, SendBody};
use super::exchange::Exchange;
use super::failure;
use super::observe::CallRecord;
use super::quota::ResponseQuota;
use super::reader::{BodyMode, Reader};
use super::running::Progress;
use crate::body::Payload;
use crate::model::{CallError, Outcome, TestRelay};
use crate::runtime::{Task, TimeLimit, Timer};

/// The settings for running one call.
pub(crate) struct Job<'a> {
    pub(super) index: usize,
    pub(super) record: CallRecord,
    pub(super) time: TimeLimit,
    pub(super) body_mode: BodyMode,
    pub(super) quota: &'a ResponseQuota,
    pub(super) spawn: bool,
}

pub(crate) enum Launched {
    Ended(Outcome),
    Waiting(BoxFuture<'static, Progress>),
}

pub(crate) type Launcher =
    Box<dyn FnMut(Request<Payload>, Job<'_>, &mut Context<'_>) -> Launched + Send>;

pub(crate) fn launcher<S, ReqBody, ResBody>(service: S, relay: Option<TestRelay>) -> Launcher
where
    S: Inner<ReqBody, ResBody>,
    ReqBody: SendBody,
    ResBody: SendBody,
{
    // Most calls end at their first poll. They reuse one allocation, and never join the waiting
    // calls.
    let mut spare: Option<BoxedCall<Exchange<S, S::Future, ResBody>>> = None;
    Box::new(move |request, job, cx| {
        let (index, spawn) = (job.index, job.spawn);
        let mut call = spare
            .take()
            .unwrap_or_else(|| Box::pin(Guarded::new(job.quota.share(), relay.clone())));
        call.as_mut().assign(job, &request);
        let finish =
            |mut call: BoxedCall<_>| poll_fn(move |cx| call.as_mut().guard(cx, Exchange::poll));
        let ended = move |outcome| Progress::Ended(index, outcome);
        if spawn {
            let waiting = Exchange::waiting(service.clone(), request);
            call.as_mut().project().exchange.set(waiting);
            // The call's own span may be filtered out, so the task also needs the current span.
            let task = Task::spawn(finish(call).in_current_span());
            let outcome =
                task.map(move |outcome| outcome.unwrap_or_else(|| Outcome::failed(index)));
            return Launched::Waiting(outcome.map(ended).boxed());
        }
        let first = call.as_mut().guard(cx, |mut exchange, reader, cx| {
            ready!(
                exchange
                    .as_mut()
                    .begin(service.clone(), request, reader, cx)
            )?;
            exchange.poll(reader, cx)
        });
        match first {
            Poll::Ready(outcome) => {
                spare = matches!(outcome, Outcome::Responded(_)).then_some(call);
                Launched::Ended(outcome)
            }
            Poll::Pending => Launched::Waiting(finish(call).map(ended).boxed()),
        }
    })
}

type BoxedCall<E> = Pin<Box<Guarded<E>>>;

pin_project! {
    /// An [`Exchange`], with what is needed to turn its end into an outcome, however it ends.
    struct Guarded<E> {
        #[pin]
        exchange: E,
        reader: Reader,
        index: usize,
        record: CallRecord,
        timer: Timer,
        relay: Option<TestRelay>,
    }
}

impl<E: Default> Guarded<E> {
    fn new(quota: ResponseQuota, relay: Option<TestRelay>) -> Self {
        Self {
            relay,
            exchange: E::default(),
            reader: Reader::new(quota),
            index: 0,
            record: CallRecord::default(),
            timer: Timer::default(),
        }
    }

    #[inline]
    fn assign(self: Pin<&mut Self>, job: Job<'_>, request: &Request<Payload>) {
        let this = self.project();
        *this.index = job.index;
        *this.record = job.record;
        *this.timer = Timer::new(job.time.deadline());
        this.reader
            .expect(request.method(), job.body_mode, job.time);
    }

    /// Runs one `step` of the exchange in the call's span, and turns a panic or a deadline into an
    /// outcome.
    #[inline]
    fn guard(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut E>, &mut Reader, &mut Context<'_>) -> Poll<Result<(), CallError>>,
    ) -> Poll<Outcome> {
        let mut this = self.project();
        let entered = this.record.enter();
        let step = AssertUnwindSafe(|| step(this.exchange.as_mut(), this.reader, cx));
        // A call past its deadline is not polled again. It could take the permit of a cancelled
        // call.
        let ended = if this.timer.has_passed() {
            Err(CallError::Deadline)
        } else {
            match catch_unwind(step) {
                Ok(Poll::Ready(ended)) => ended,
                Ok(Poll::Pending) => ready!(this.timer.poll(cx).map(|()| Err(CallError::Deadline))),
                Err(payload) => {
                    if let Some(relay) = this.relay {
                        relay.store_panic(payload);
                    }
                    Err(CallError::Panic)
                }
            }
        };
        let mut outcome = match ended {
            Ok(()) => Outcome::Responded(this.reader.take()),
            Err(error) => {
                failure::release(*this.index, || this.exchange.set(E::default()));
                failure::outcome(*this.index, error, this.reader.stage, this.reader.is_write)
            }
        };
        drop(entered);
        mem::take(this.record).end_with_slot(&mut outcome);
        Poll::Ready(outcome)
    }
}
