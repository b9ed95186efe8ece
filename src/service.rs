//! The tower service that separates batches from other requests.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use crate::body::{RequestBody, ResponseBody};
use crate::dispatch::{Inner, SendBody};
use crate::envelope::{self, Match, Served, Settings};
use crate::error::BoxError;
use crate::format::Head;
use crate::framework::{self, MisuseCheck};
use crate::future::{Intercepted, ResponseFuture};
use crate::request::PrepareExtensions;

/// A service that serves batch requests by calling `S`, and passes all others on to it.
///
/// This is created by [`BatchLayer`](crate::BatchLayer). `S` takes requests with a [`RequestBody`],
/// and is cloned for each call. Put a service that is not `Clone` behind tower's `Buffer`.
///
/// If `S` returns an error for a call, that call's slot gets 500. For any other request, the error
/// is returned unchanged.
#[derive(Clone, Debug)]
pub struct Batch<S> {
    inner: S,
    settings: Arc<Settings>,
    /// Set if the layer may have been put on single routes.
    misuse_check: Option<Arc<MisuseCheck>>,
}

impl<S> Batch<S> {
    pub(crate) fn new(
        inner: S,
        settings: Arc<Settings>,
        misuse_check: Option<Arc<MisuseCheck>>,
    ) -> Self {
        Self {
            inner,
            settings,
            misuse_check,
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

    /// Returns the inner service.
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

    #[inline]
    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        if let Some(misuse_check) = &self.misuse_check {
            let path = request.uri().path();
            misuse_check.check(&request, || self.settings.endpoints.has_path(path));
        }
        if let Some(found) = self.recognise(&request) {
            // The instance that was made ready may hold a permit that the calls need, so it is
            // dropped.
            self.inner = self.inner.clone();
            let otherwise = self.inner.clone();
            return ResponseFuture::intercepted(self.intercept(
                found,
                framework::prepare_extensions,
                request,
                otherwise,
            ));
        }
        ResponseFuture::passed(self.inner.call(request.map(RequestBody::original)))
    }
}

impl<S> Batch<S> {
    #[inline]
    pub(crate) fn recognise<B>(&self, request: &Request<B>) -> Option<Match> {
        self.settings.endpoints.recognise(Head::of_request(request))
    }

    /// Serves a request that was [recognised](Self::recognise) as a batch. If its body shows that
    /// it is not a batch after all, it goes to `otherwise`.
    ///
    /// This is not inlined, to keep the code path of other requests short.
    #[inline(never)]
    pub(crate) fn intercept<ReqBody: SendBody, ResBody: SendBody>(
        &self,
        found: Match,
        prepare: PrepareExtensions,
        request: Request<ReqBody>,
        mut otherwise: impl Inner<ReqBody, ResBody, Error = S::Error>,
    ) -> Intercepted<ResBody, S::Error>
    where
        S: Inner<ReqBody, ResBody>,
    {
        let (settings, inner) = (Arc::clone(&self.settings), self.inner.clone());
        Box::pin(async move {
            let served = envelope::serve(&settings, found, prepare, inner, request).await;
            let request = match served {
                Served::Batch(response) => return Ok(response),
                Served::NoBatch(request) => request,
            };
            poll_fn(|cx| otherwise.poll_ready(cx)).await?;
            Ok(otherwise.call(request).await?.map(ResponseBody::original))
        })
    }
}
