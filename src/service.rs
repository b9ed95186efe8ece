use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use crate::bounds::{Inner, SendBody};
use crate::config::Config;
use crate::endpoint::Match;
use crate::error::BoxError;
use crate::format::Head;
use crate::future::Intercepted;
use crate::{RequestBody, ResponseBody, ResponseFuture, envelope};

/// A service that serves batch requests by calling `S`, and passes all others on to it.
///
/// Made by [`BatchLayer`](crate::BatchLayer). `S` takes requests with a [`RequestBody`], and is
/// cloned for each call: put a service that is not `Clone` behind tower's `Buffer`.
///
/// An error of `S` in a call becomes a 500 in that call's slot. For any other request it is
/// returned as it is.
#[derive(Clone, Debug)]
pub struct Batch<S> {
    inner: S,
    config: Arc<Config>,
}

impl<S> Batch<S> {
    pub(crate) fn with_config(inner: S, config: Arc<Config>) -> Self {
        Self { inner, config }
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
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Batch<S>
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>>,
    S: Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    ReqBody: Body + Send + 'static,
    ReqBody::Error: Into<BoxError>,
    ResBody: Body + Send + 'static,
    ResBody::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, ResBody, S::Error>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline(always)]
    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        match self.recognise(&request) {
            None => ResponseFuture::passed(self.inner.call(request.map(RequestBody::original))),
            Some(found) => ResponseFuture::intercepted(self.intercept(found, request)),
        }
    }
}

impl<S> Batch<S> {
    #[inline]
    pub(crate) fn recognise<B>(&self, request: &Request<B>) -> Option<Match> {
        self.config.endpoints.recognise(Head::of_request(request))
    }

    /// Out of line, to keep the path of other requests short.
    #[inline(never)]
    pub(crate) fn intercept<ReqBody: SendBody, ResBody: SendBody>(
        &mut self,
        found: Match,
        request: Request<ReqBody>,
    ) -> Intercepted<ResBody, S::Error>
    where
        S: Inner<ReqBody, ResBody>,
    {
        // The readied instance may hold a permit that the calls need, so it is dropped.
        self.inner = self.inner.clone();
        let config = Arc::clone(&self.config);
        Box::pin(envelope::serve(config, found, self.inner.clone(), request))
    }
}
