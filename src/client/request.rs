//! Builds a batch, sends it and reads its response.

use std::future::poll_fn;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};
use http_body::Body;
use http_body_util::Full;
use tower_service::Service;

use super::call::OutgoingCall;
use super::content::Content;
use super::error::Error;
use super::format::Format;
use super::links;
use super::pairing::Sent;
use super::receive::receive;
use super::response::BatchResponse;
use crate::error::BoxError;
use crate::wire::isolation;

/// A builder for a batch of requests.
///
/// The calls run in any order, unless [`after`](Self::after), a reference or a
/// [`group`](Self::group) says otherwise. A mistake in building the batch is reported when it is
/// sent or turned into a request. The [manual](crate::manual::testing) has more examples.
///
/// ```
/// use tower_http_batch::client::{BatchRequest, Error};
///
/// async fn rename(app: axum::Router) -> Result<(), Error> {
///     let responses = BatchRequest::multipart("/batch")
///         .header("authorization", "Bearer token")
///         .put("/items/1/name", "kettle")
///         .put("/items/2/name", "teapot")
///         .send(app)
///         .await?;
///     assert_eq!(responses[0].status(), 200);
///     Ok(())
/// }
/// ```
#[doc(alias = "bulk")]
#[derive(Clone, Debug)]
#[must_use]
pub struct BatchRequest {
    pub(super) format: Format,
    pub(super) uri: String,
    pub(super) headers: HeaderMap,
    pub(super) calls: Vec<OutgoingCall>,
    pub(super) max_calls: usize,
    mistake: Option<String>,
}

impl BatchRequest {
    /// Creates a batch in Google's multipart format, for the endpoint at `uri`.
    pub fn multipart(uri: impl Into<String>) -> Self {
        Self::new(Format::Multipart, uri.into())
    }

    /// Creates a batch in Facebook's JSON format, which cannot carry bodies that are not UTF-8.
    #[cfg(feature = "json")]
    pub fn json(uri: impl Into<String>) -> Self {
        Self::new(Format::Json, uri.into())
    }

    /// Creates a batch in OData's JSON format.
    #[cfg(feature = "odata")]
    pub fn odata(uri: impl Into<String>) -> Self {
        Self::new(Format::ODataJson, uri.into())
    }

    /// Creates a batch in OData's multipart format, whose calls run in order.
    #[cfg(feature = "odata")]
    pub fn odata_multipart(uri: impl Into<String>) -> Self {
        Self::new(Format::ODataMultipart, uri.into())
    }

    fn new(format: Format, uri: String) -> Self {
        Self {
            format,
            uri,
            headers: HeaderMap::new(),
            calls: Vec::new(),
            max_calls: 1000,
            mistake: None,
        }
    }

    /// Adds a header to the envelope, which the calls inherit.
    pub fn header(
        mut self,
        name: impl TryInto<HeaderName>,
        value: impl TryInto<HeaderValue>,
    ) -> Self {
        if add_header(&mut self.headers, name, value) {
            self
        } else {
            self.with_mistake("a header of the envelope is not valid".into())
        }
    }

    /// Adds a GET call.
    ///
    /// Here and in the other methods, `uri` may be relative to the endpoint, and may refer to the
    /// response of a call that has an [`id`](Self::id). In the JSON format,
    /// `items/{result=new:$.id}` takes a value from it. In OData, `$new/Orders` starts at its
    /// `Location`.
    pub fn get(self, uri: impl AsRef<str>) -> Self {
        self.add_plain(Method::GET, uri.as_ref(), ())
    }

    /// Adds a POST call.
    pub fn post(self, uri: impl AsRef<str>, body: impl Content) -> Self {
        self.add_plain(Method::POST, uri.as_ref(), body)
    }

    /// Adds a PUT call.
    pub fn put(self, uri: impl AsRef<str>, body: impl Content) -> Self {
        self.add_plain(Method::PUT, uri.as_ref(), body)
    }

    /// Adds a PATCH call.
    pub fn patch(self, uri: impl AsRef<str>, body: impl Content) -> Self {
        self.add_plain(Method::PATCH, uri.as_ref(), body)
    }

    /// Adds a DELETE call.
    pub fn delete(self, uri: impl AsRef<str>) -> Self {
        self.add_plain(Method::DELETE, uri.as_ref(), ())
    }

    /// Adds a call.
    pub fn call(self, request: Request<impl Content>) -> Self {
        self.add(request)
    }

    fn add<B: Content>(mut self, request: Request<B>) -> Self {
        match B::buffer(request) {
            Ok(request) => {
                self.calls.push(OutgoingCall::new(request));
                self
            }
            Err(error) => {
                let number = self.calls.len() + 1;
                self.with_mistake(format!("call {number}: its body {error}"))
            }
        }
    }

    /// Adds a call whose response can be found by `id`. In the JSON format, that is its `name`.
    pub fn call_with_id(self, id: impl Into<String>, request: Request<impl Content>) -> Self {
        self.call(request).id(id)
    }

    /// Gives the last call an id, by which its response can be found and other calls can name it.
    pub fn id(self, id: impl Into<String>) -> Self {
        self.change_last("id", |call| call.id = Some(id.into()))
    }

    /// Adds a header to the last call. It replaces the envelope's header of that name.
    pub fn call_header(
        self,
        name: impl TryInto<HeaderName>,
        value: impl TryInto<HeaderValue>,
    ) -> Self {
        let mut is_added = false;
        let batch = self.change_last("call_header", |call| {
            is_added = add_header(call.request.headers_mut(), name, value)
        });
        if is_added {
            batch
        } else {
            batch.with_mistake("a header of a call is not valid".into())
        }
    }

    /// Makes the last call wait for the earlier call with this [`id`](Self::id), and run only if
    /// that call has succeeded with a 2xx status.
    ///
    /// Google's multipart format cannot express this. In OData's multipart format, it asks the
    /// server to stop at the batch's first error.
    pub fn after(self, id: impl Into<String>) -> Self {
        self.change_last("after", |call| call.after.push(id.into()))
    }

    /// Puts the last call in a group of adjacent calls that succeed or fail together. Only OData
    /// can express this.
    ///
    /// In OData's multipart format, only the call that made a group fail has a response.
    pub fn group(self, name: impl Into<String>) -> Self {
        self.change_last("group", |call| call.group = Some(name.into()))
    }

    /// Asks the server to run all calls in order and as one transaction. A server of this crate
    /// that has no [transactions](crate::manual::transactions) rejects the batch.
    ///
    /// An atomic batch is never split, so more than [`max_calls`](Self::max_calls) calls are an
    /// error.
    pub fn atomic(mut self) -> Self {
        let snapshot = HeaderValue::from_static(isolation::SNAPSHOT);
        if self.format.is_odata() {
            self.headers
                .insert(isolation::ODATA_ISOLATION, snapshot.clone());
        }
        self.headers.insert(isolation::ISOLATION, snapshot);
        self
    }

    /// Returns whether the batch has an `Isolation` header, whether it was set by `atomic` or by
    /// `header`.
    pub(super) fn is_atomic(&self) -> bool {
        self.headers.keys().any(isolation::is_isolation)
    }

    fn add_plain(self, method: Method, target: &str, body: impl Content) -> Self {
        if target.contains('#') {
            return self.with_mistake(format!(
                "{target:?} would end at its `#`: write `%23` instead"
            ));
        }
        let mut request = Request::new(body);
        *request.method_mut() = method;
        let is_relative =
            || !target.is_empty() && PathAndQuery::try_from(["/", target].concat()).is_ok();
        match Uri::try_from(target) {
            Ok(uri) => *request.uri_mut() = uri,
            Err(_) if is_relative() => {}
            Err(error) => return self.with_mistake(format!("{target:?} is not a URI: {error}")),
        }
        self.call(request)
            .change_last("call", |call| call.target = target.to_owned())
    }

    fn change_last(mut self, method: &str, change: impl FnOnce(&mut OutgoingCall)) -> Self {
        let Some(call) = self.calls.last_mut() else {
            return self.with_mistake(format!(
                "`{method}` applies to the last call, and there is none yet: add a call first"
            ));
        };
        change(call);
        self
    }

    fn with_mistake(mut self, mistake: String) -> Self {
        self.mistake.get_or_insert(mistake);
        self
    }

    /// Sets how many calls [`send`](Self::send) and [`split`](Self::split) put in one batch. The
    /// default is 1000.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.max_calls = calls.max(1);
        if calls == 0 {
            self.with_mistake("`max_calls` must be at least 1".into())
        } else {
            self
        }
    }

    /// Splits the calls into as many batches as [`max_calls`](Self::max_calls) requires. Calls that
    /// depend on each other, or are in one group or an atomic batch, stay together.
    pub fn split(mut self) -> Vec<Self> {
        let mut firsts = self.check_links();
        if self.is_atomic() {
            firsts = firsts.map(|firsts| vec![0; firsts.len()]);
        }
        let lengths = match firsts.and_then(|firsts| links::lengths(&firsts, self.max_calls)) {
            Ok(lengths) if lengths.len() > 1 => lengths,
            Ok(_) => return vec![self],
            Err(mistake) => return vec![self.with_mistake(mistake)],
        };
        let mut calls = std::mem::take(&mut self.calls).into_iter();
        let batch = |length| Self {
            calls: calls.by_ref().take(length).collect(),
            ..self.clone()
        };
        lengths.into_iter().map(batch).collect()
    }

    /// Sends the calls through `service`, such as an axum `Router` or a hyper client.
    ///
    /// More than [`max_calls`](Self::max_calls) go in several batches, one after another.
    pub async fn send<S, B>(self, mut service: S) -> Result<BatchResponse, Error>
    where
        S: Service<Request<Full<Bytes>>, Response = Response<B>>,
        S::Error: Into<BoxError>,
        B: Body,
        B::Error: Into<BoxError>,
    {
        // All envelopes are built first, so that nothing is sent if one of them has a mistake.
        let batches = self.split();
        let requests: Vec<_> = batches
            .iter()
            .map(Self::to_request)
            .collect::<Result<_, _>>()?;
        let mut all = BatchResponse::default();
        for (batch, request) in batches.iter().zip(requests) {
            let answered = async {
                poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await?;
                let response = service.call(request).await.map_err(Error::transport)?;
                batch.read(response).await
            };
            match answered.await {
                Ok(responses) => all.entries.extend(responses.entries),
                Err(error) => return Err(error.after(all)),
            }
        }
        Ok(all)
    }

    /// Returns the envelope with all the calls, for a client that is not a tower service.
    pub fn to_request(&self) -> Result<Request<Full<Bytes>>, Error> {
        let (ids, mut headers) = (self.wire_ids()?, self.headers.clone());
        let body = self.format.write(&self.calls, &ids, &mut headers)?;
        let request = Request::post(&self.uri).body(Full::new(body));
        let mut request =
            request.map_err(|error| Error::new(format!("{:?} is not a URI: {error}", self.uri)))?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Reads the response to [`to_request`](Self::to_request).
    pub async fn read<B>(&self, response: Response<B>) -> Result<BatchResponse, Error>
    where
        B: Body,
        B::Error: Into<BoxError>,
    {
        let mut slots = Vec::from_iter(self.calls.iter().map(|_| None));
        let give = |index, slot| slots[index] = Some(slot);
        let result = receive(&self.sent()?, response, usize::MAX, give).await;
        let responses = slots.into_iter().map(Option::transpose);
        let responses = responses.collect::<Result<_, _>>()?;
        result.map(|()| BatchResponse::new(&self.calls, responses))
    }

    /// Returns what is needed to read the response to this batch.
    pub(super) fn sent(&self) -> Result<Sent<'_>, Error> {
        Ok(Sent {
            format: self.format,
            headers: &self.headers,
            calls: &self.calls,
            ids: self.wire_ids()?,
        })
    }

    fn check_links(&self) -> Result<Vec<usize>, String> {
        links::check(
            &self.calls,
            &self.format.abilities(),
            &links::service_root(&self.uri),
        )
    }

    /// Returns the id that each call is sent with, if the batch has no mistake.
    fn wire_ids(&self) -> Result<Vec<String>, Error> {
        if let Some(mistake) = &self.mistake {
            return Err(Error::new(mistake));
        }
        self.check_links().map_err(Error::new)?;
        Ok(links::wire_ids(&self.calls))
    }
}

/// Returns whether the name and the value are valid.
fn add_header(
    headers: &mut HeaderMap,
    name: impl TryInto<HeaderName>,
    value: impl TryInto<HeaderValue>,
) -> bool {
    let header = name.try_into().ok().zip(value.try_into().ok());
    header.is_some_and(|(name, value)| headers.try_append(name, value).is_ok())
}
