//! The service that callers send their requests through.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body::Body;
use tokio::sync::{AcquireError, OwnedSemaphorePermit, oneshot};
use tower_service::Service;

use super::batch;
use super::body::{GatherBody, Read, read_now};
use super::queue::{Caller, Member, Queue, Reply};
use super::sort::{carries, head_size};
use crate::body::{Payload, ResponseBody};
use crate::client::call::Call;
use crate::client::error::Error;
use crate::error::BoxError;
use crate::runtime::Task;

type Waiting =
    Pin<Box<dyn Future<Output = Result<OwnedSemaphorePermit, AcquireError>> + Send + Sync>>;

/// A service that gathers the requests of all its clones into batches for `S`.
///
/// Made by [`GatherLayer`](super::GatherLayer). An [`Error`] says whether the call
/// [may have run](Error::may_have_run).
pub struct Gather<S> {
    inner: S,
    queue: Arc<Queue>,
    /// The next request's place in the queue, or the wait for one.
    place: Option<OwnedSemaphorePermit>,
    waiting: Option<Waiting>,
}

impl<S> Gather<S> {
    pub(super) fn new(inner: S, queue: impl Into<Arc<Queue>>) -> Self {
        Self {
            inner,
            queue: queue.into(),
            place: None,
            waiting: None,
        }
    }

    /// A reference to the inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// A mutable reference to the inner service.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// The inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }

    fn sort<B>(&self, request: Request<B>) -> Result<Sorted, BoxError>
    where
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let Queue {
            endpoint, settings, ..
        } = &*self.queue;
        let (mut head, body) = request.into_parts();
        if !endpoint.has_host_of(&head) {
            return Ok(Sorted::Alone(Request::from_parts(
                head,
                GatherBody::streaming(body),
            )));
        }
        let head_size = head_size(&head);
        let room = settings
            .max_bytes
            .checked_sub(head_size)
            .filter(|_| endpoint.takes(&head));
        endpoint.lend_headers(&mut head.headers);
        let read = match room {
            Some(room) => read_now(body, room)?,
            None => Read::Streaming(GatherBody::streaming(body)),
        };
        let (size, call) = match read {
            Read::Whole(body) => (
                head_size + body.len(),
                Call::new(Request::from_parts(head, body)),
            ),
            Read::Streaming(body) => return Ok(Sorted::Alone(Request::from_parts(head, body))),
        };
        if !carries(settings.template.form, &endpoint.root, &call) {
            return Ok(Sorted::Alone(call.request.map(GatherBody::whole)));
        }
        Ok(Sorted::Gathered { call, size })
    }
}

enum Sorted {
    Alone(Request<GatherBody>),
    Gathered { call: Call, size: usize },
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Gather<S>
where
    S: Service<Request<GatherBody>, Response = Response<ResBody>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    ReqBody: Body + Send + 'static,
    ReqBody::Error: Into<BoxError>,
    ResBody: Body + Send + 'static,
    ResBody::Data: Send,
    ResBody::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = Error;
    type Future = GatherFuture<ResBody>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let places = &self.queue.places;
        if self.place.is_none() && self.waiting.is_none() {
            self.place = Arc::clone(places).try_acquire_owned().ok();
        }
        if self.place.is_none() {
            let wait = || Box::pin(Arc::clone(places).acquire_owned()) as Waiting;
            self.place = ready!(self.waiting.get_or_insert_with(wait).as_mut().poll(cx)).ok();
            self.waiting = None;
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (inner, place) = (self.inner.clone(), self.place.take());
        let (call, size) = match self.sort(request) {
            Ok(Sorted::Gathered { call, size }) => (call, size),
            Ok(Sorted::Alone(request)) => {
                return GatherFuture(Box::pin(send_alone(inner, request)));
            }
            Err(error) => {
                let error = Error::new("its body failed").caused_by(error);
                return GatherFuture(Box::pin(std::future::ready(Err(error))));
            }
        };
        let (reply, replied) = oneshot::channel();
        let caller = Caller {
            reply,
            _place: place,
        };
        if let Some(members) = self.queue.join(Member { call, caller }, size) {
            let run = batch::run(Arc::clone(&self.queue), members, inner.clone());
            drop(Task::spawn(run).detached());
        }
        GatherFuture(Box::pin(async move {
            match replied.await {
                Ok(Reply::Answer(answer)) => {
                    Ok(answer?.map(|body| ResponseBody::whole(Payload::new(body))))
                }
                Ok(Reply::Alone(call)) => {
                    Box::pin(send_alone(inner, call.request.map(GatherBody::whole))).await
                }
                Err(_) => Err(Error::new("the task of its batch has ended early").after_sending()),
            }
        }))
    }
}

async fn send_alone<S, B>(
    mut service: S,
    request: Request<GatherBody>,
) -> Result<Response<ResponseBody<B>>, Error>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
{
    poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await?;
    let failed = |error| {
        Error::new("it was sent by itself, and failed")
            .caused_by(error)
            .after_sending()
    };
    Ok(service
        .call(request)
        .await
        .map_err(failed)?
        .map(ResponseBody::original))
}

impl<S: Clone> Clone for Gather<S> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), Arc::clone(&self.queue))
    }
}

// The queue is left out, as the template's headers may hold a token.
impl<S: fmt::Debug> fmt::Debug for Gather<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gather")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}

/// The response future of [`Gather`].
///
/// Dropping it keeps the request out of its batch, unless that has left.
#[must_use = "futures do nothing unless polled"]
pub struct GatherFuture<B>(BoxFuture<'static, Result<Response<ResponseBody<B>>, Error>>);

impl<B> Future for GatherFuture<B> {
    type Output = Result<Response<ResponseBody<B>>, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx).map_err(Error::for_one_call)
    }
}

impl<B> fmt::Debug for GatherFuture<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GatherFuture").finish_non_exhaustive()
    }
}
