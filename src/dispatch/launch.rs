//! Runs one call. This is the only part of dispatch that knows the service's type.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use http::{Method, Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use tower_service::Service;

use super::answer::{self, Limit};
use super::observe::Watch;
use crate::body::{Payload, RequestBody};
use crate::call::Outcome;
use crate::error::BoxError;
use crate::time::{Deadline, Timer};

pub(crate) struct Job {
    pub(super) index: usize,
    pub(super) watch: Option<Box<Watch>>,
    pub(super) deadline: Deadline,
    pub(super) limit: Limit,
    pub(super) spawn: bool,
}

pub(crate) enum Launched {
    Ended(Outcome),
    Running(Running),
}

pub(crate) type Launcher =
    Box<dyn FnMut(Request<Payload>, Job, &mut Context<'_>) -> Launched + Send>;

#[cfg_attr(not(feature = "tokio"), allow(unused_variables))]
pub(crate) fn launcher<S, ReqBody, ResBody>(service: S) -> Launcher
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>
        + Clone
        + Send
        + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    ReqBody: Send + 'static,
    ResBody: Body + Send + 'static,
    ResBody::Error: Into<BoxError>,
{
    // Most calls end at their first poll. They share one allocation and never join the set.
    let mut spare: Option<Pin<Box<Guarded<_>>>> = None;
    Box::new(move |request, job, cx| {
        let Job {
            index,
            watch,
            deadline,
            limit,
            spawn,
        } = job;
        let mut service = service.clone();
        let mut call = spare.take().unwrap_or_else(|| {
            Box::pin(Guarded {
                future: None,
                index,
                watch: None,
                timer: Timer::new(deadline),
            })
        });
        // The future is large, so it is built in its place.
        let mut place = call.as_mut().project();
        (*place.index, *place.watch, *place.timer) = (index, watch, Timer::new(deadline));
        let is_head = request.method() == Method::HEAD;
        place.future.set(Some(async move {
            poll_fn(|cx| service.poll_ready(cx).map_err(Into::<BoxError>::into)).await?;
            let response = service.call(request.map(RequestBody::call));
            drop(service);
            let answer = answer::read(
                response.await.map_err(Into::<BoxError>::into)?,
                index,
                is_head,
                limit,
                deadline,
            );
            answer.await
        }));
        #[cfg(feature = "tokio")]
        if spawn {
            let task = crate::task::Task::spawn(call);
            let joined = async move {
                task.await
                    .unwrap_or_else(|_| (index, Outcome::failed(index)))
            };
            return Launched::Running(Running(Box::pin(joined)));
        }
        match call.as_mut().poll(cx) {
            Poll::Ready((_, outcome)) => {
                spare = Some(call);
                Launched::Ended(outcome)
            }
            Poll::Pending => Launched::Running(Running(call)),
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

pin_project! {
    /// Runs a call in its span, and makes an error, a panic or a deadline cost only its slot.
    struct Guarded<F> {
        #[pin]
        future: Option<F>,
        index: usize,
        watch: Option<Box<Watch>>,
        timer: Timer,
    }
}

impl<F: Future<Output = Result<Outcome, BoxError>>> Future for Guarded<F> {
    type Output = (usize, Outcome);

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let index = *this.index;
        let entered = this.watch.as_ref().map(|watch| watch.span.enter());
        let polled = catch_unwind(AssertUnwindSafe(|| {
            let future = this.future.as_mut().as_pin_mut();
            future.map_or(Poll::Pending, |future| future.poll(cx))
        }));
        let outcome = match polled {
            Ok(Poll::Ready(Ok(outcome))) => outcome,
            Ok(Poll::Ready(Err(error))) => {
                tracing::error!(index, %error, "a call failed");
                Outcome::failed(index)
            }
            Ok(Poll::Pending) => {
                ready!(this.timer.poll(cx));
                // What the call holds is released now, and its destructors may panic too.
                if catch_unwind(AssertUnwindSafe(|| this.future.set(None))).is_err() {
                    tracing::error!(index, "a call panicked when it was cancelled");
                }
                Outcome::timed_out(index, true)
            }
            Err(_) => {
                tracing::error!(index, "a call panicked");
                Outcome::failed(index)
            }
        };
        drop(entered);
        Watch::end(this.watch.take(), &outcome);
        Poll::Ready((index, outcome))
    }
}
