//! The service that callers send their requests through.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use tokio::sync::{AcquireError, OwnedSemaphorePermit};
use tower_service::Service;

use super::batch::{Member, Place, Reply};
use super::body::{GatherBody, Read, read_now};
use super::credentials::Credentials;
use super::endpoint::{NO_ENDPOINT, carries, head_size};
use super::queue::Queue;
use super::send;
use crate::body::{Payload, ResponseBody};
use crate::client::call::OutgoingCall;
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
    /// The permit for the next request, or the wait for one.
    permit: Option<OwnedSemaphorePermit>,
    waiting: Option<Waiting>,
}

impl<S> Gather<S> {
    pub(super) fn new(inner: S, queue: impl Into<Arc<Queue>>) -> Self {
        Self {
            inner,
            queue: queue.into(),
            permit: None,
            waiting: None,
        }
    }

    /// Returns a reference to the inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Returns a mutable reference to the inner service.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Consumes `self` and returns the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }

    fn classify<B>(&self, request: Request<B>) -> Result<Route, BoxError>
    where
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let Queue {
            endpoint, settings, ..
        } = &*self.queue;
        let (mut head, body) = request.into_parts();
        let alone = |head, body, why| Ok(Route::Alone(Request::from_parts(head, body), why));
        if !endpoint.has_host_of(&head) {
            return alone(head, GatherBody::streaming(body), "it is for another host");
        }
        let reason_to_go_alone = self.reason_to_go_alone(&head);
        let own_credentials = Credentials::of(&head.headers);
        endpoint.add_template_headers(&mut head.headers);
        if let Some(why) = reason_to_go_alone {
            return alone(head, GatherBody::streaming(body), why);
        }
        let target = match settings.targets {
            Some(targets) => targets.write(&head, &endpoint.root.path),
            None => Some(head.uri.to_string()),
        };
        let Some(target) = target else {
            return alone(
                head,
                GatherBody::streaming(body),
                "its target cannot be written for this endpoint",
            );
        };
        let head_size = head_size(&head);
        let read = match settings.max_bytes.checked_sub(head_size) {
            Some(room) => read_now(body, room)?,
            None => Read::Streaming(GatherBody::streaming(body)),
        };
        let body = match read {
            Read::Whole(body) => body,
            Read::Streaming(body) => {
                return alone(head, body, "its body is streaming or too large");
            }
        };
        let size = head_size + body.len();
        let call = OutgoingCall::with_target(Request::from_parts(head, body), target);
        if !carries(settings.template.format, &endpoint.root, &call) {
            let why = "the format cannot carry it unchanged";
            return Ok(Route::Alone(call.request.map(GatherBody::whole), why));
        }
        Ok(Route::Gathered(Member {
            call,
            size,
            own_credentials,
            permit: None,
        }))
    }

    /// Returns why a request for the endpoint's host has to go alone, whatever its body is.
    fn reason_to_go_alone(&self, request: &Parts) -> Option<&'static str> {
        if self
            .queue
            .settings
            .alone_if
            .iter()
            .any(|picks| picks(request))
        {
            Some("a filter has picked it")
        } else if self.queue.is_paused() {
            Some(NO_ENDPOINT)
        } else {
            self.queue.endpoint.reason_to_go_alone(request)
        }
    }
}

enum Route {
    /// The request, and the reason why it goes alone.
    Alone(Request<GatherBody>, &'static str),
    Gathered(Member),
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
        // The clone is dropped at once. If it stayed ready, it could hold a permit of the inner
        // service that this request's batch then waits for.
        let mut probe = Context::from_waker(Waker::noop());
        if let Poll::Ready(Err(error)) = self.inner.clone().poll_ready(&mut probe) {
            return Poll::Ready(Err(Error::not_ready(error).for_one_call()));
        }
        let permits = &self.queue.requests;
        if self.permit.is_none() && self.waiting.is_none() {
            self.permit = Arc::clone(permits).try_acquire_owned().ok();
        }
        if self.permit.is_none() {
            let wait = || Box::pin(Arc::clone(permits).acquire_owned()) as Waiting;
            self.permit = ready!(self.waiting.get_or_insert_with(wait).as_mut().poll(cx)).ok();
            self.waiting = None;
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (inner, permit) = (self.inner.clone(), self.permit.take());
        let member = match self.classify(request) {
            Ok(Route::Gathered(member)) => Box::new(Member { permit, ..member }),
            Ok(Route::Alone(request, why)) => {
                return GatherFuture(Box::pin(send_alone(inner, request, why)));
            }
            Err(error) => {
                let error = Error::new("its body failed").caused_by(error);
                return GatherFuture(Box::pin(std::future::ready(Err(error))));
            }
        };
        let queue = Arc::clone(&self.queue);
        let mut place = join(&queue, member, &inner);
        GatherFuture(Box::pin(async move {
            loop {
                match place.reply().await {
                    Reply::Done(response) => {
                        return Ok(response?.map(|body| ResponseBody::whole(Payload::new(body))));
                    }
                    Reply::Alone(member, why) => return send_member(inner, *member, why).await,
                    Reply::Busy(member) => {
                        let _permit = queue.requests.acquire().await;
                        return send_member(inner, *member, "the server has too many batches")
                            .await;
                    }
                    Reply::Again(mut member) => {
                        member.permit = Arc::clone(&queue.requests).acquire_owned().await.ok();
                        place = join(&queue, member, &inner);
                    }
                }
            }
        }))
    }
}

/// Adds `member` to a batch, and starts the batch's task if the batch is new.
fn join<S, B>(queue: &Arc<Queue>, member: Box<Member>, service: &S) -> Place
where
    S: Service<Request<GatherBody>, Response = Response<B>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let (place, new_batch) = queue.join(member);
    if let Some(new_batch) = new_batch {
        drop(Task::spawn(send::run(new_batch, service.clone())).detached());
    }
    place
}

/// Sends a request alone that had joined a batch. The future is boxed, because few requests need it.
fn send_member<S, B>(
    service: S,
    member: Member,
    why: &'static str,
) -> Pin<Box<impl Future<Output = Result<Response<ResponseBody<B>>, Error>>>>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
{
    let request = member.call.request.map(GatherBody::whole);
    Box::pin(send_alone(service, request, why))
}

async fn send_alone<S, B>(
    mut service: S,
    request: Request<GatherBody>,
    why: &'static str,
) -> Result<Response<ResponseBody<B>>, Error>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
{
    tracing::debug!(method = %request.method(), path = request.uri().path(), why, "a request was not gathered");
    poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await?;
    let failed = |error| {
        Error::new("it was sent alone, and failed")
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

// The queue is left out, because the template's headers may hold a token.
impl<S: fmt::Debug> fmt::Debug for Gather<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gather")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}

/// The response future of [`Gather`].
///
/// Dropping it keeps the request out of its batch, unless the batch has been sent already.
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
