use std::collections::{HashMap, HashSet};
use std::future::poll_fn;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use tower_service::Service;

#[cfg(feature = "json")]
use super::json;
use super::response::Entry;
use super::{BatchResponse, Call, Content, Error, multipart};
use crate::error::BoxError;

const JSON: HeaderValue = HeaderValue::from_static(crate::wire::media::JSON);

/// A batch of ordinary requests.
///
/// A mistake in building it is reported when it is sent or turned into a request.
#[derive(Clone, Debug)]
#[must_use]
pub struct BatchRequest {
    form: Form,
    uri: String,
    headers: HeaderMap,
    calls: Vec<Call>,
    max_calls: usize,
    mistake: Option<String>,
}

#[derive(Clone, Copy, Debug)]
enum Form {
    Multipart,
    #[cfg(feature = "json")]
    Json,
    #[cfg(feature = "odata")]
    OData,
}

impl BatchRequest {
    /// A batch in Google's multipart format, for the endpoint at `uri`.
    pub fn multipart(uri: impl Into<String>) -> Self {
        Self::new(Form::Multipart, uri.into())
    }

    /// A batch in Facebook's JSON format, which cannot carry bodies that are not UTF-8.
    #[cfg(feature = "json")]
    pub fn json(uri: impl Into<String>) -> Self {
        Self::new(Form::Json, uri.into())
    }

    /// A batch in OData's JSON format.
    #[cfg(feature = "odata")]
    pub fn odata(uri: impl Into<String>) -> Self {
        Self::new(Form::OData, uri.into())
    }

    fn new(form: Form, uri: String) -> Self {
        Self {
            form,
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
        let header = name.try_into().ok().zip(value.try_into().ok());
        match header.and_then(|(name, value)| self.headers.try_append(name, value).ok()) {
            Some(_) => self,
            None => self.mistaken("a header of the envelope is not valid".into()),
        }
    }

    /// Adds a GET call.
    pub fn get(self, uri: impl AsRef<str>) -> Self {
        match Request::get(uri.as_ref()).body(()) {
            Ok(request) => self.call(request),
            Err(error) => self.mistaken(format!("{:?} is not a URI: {error}", uri.as_ref())),
        }
    }

    /// Adds a call.
    pub fn call(self, request: Request<impl Content>) -> Self {
        self.add(None, request)
    }

    /// Adds a call whose answer can be found by `id`. In the JSON format, that is its `name`.
    pub fn call_with_id(self, id: impl Into<String>, request: Request<impl Content>) -> Self {
        self.add(Some(id.into()), request)
    }

    fn add<B: Content>(mut self, id: Option<String>, request: Request<B>) -> Self {
        let number = self.calls.len() + 1;
        let Some(request) = B::buffer(request) else {
            return self.mistaken(format!(
                "call {number}: its body is a stream that is not all there"
            ));
        };
        self.calls.push(Call { id, request });
        self
    }

    fn mistaken(mut self, mistake: String) -> Self {
        self.mistake.get_or_insert(mistake);
        self
    }

    /// Sets how many calls [`send`](Self::send) and [`split`](Self::split) put in one batch. The
    /// default is 1000.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.max_calls = calls.max(1);
        if calls == 0 {
            self.mistaken("`max_calls` must be at least 1".into())
        } else {
            self
        }
    }

    /// The same calls in as many batches as [`max_calls`](Self::max_calls) asks for.
    pub fn split(mut self) -> Vec<Self> {
        let calls = std::mem::take(&mut self.calls);
        if calls.is_empty() {
            return vec![self];
        }
        calls
            .chunks(self.max_calls)
            .map(|calls| Self {
                calls: calls.to_vec(),
                ..self.clone()
            })
            .collect()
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
        // All are built first, so that a mistake sends nothing.
        self.wire_ids()?;
        let batches = self.split();
        let requests: Vec<_> = batches
            .iter()
            .map(Self::to_request)
            .collect::<Result<_, _>>()?;
        let mut all = BatchResponse::default();
        for (batch, request) in batches.iter().zip(requests) {
            let answered = async {
                poll_fn(|cx| service.poll_ready(cx).map_err(Error::transport)).await?;
                let response = service.call(request).await.map_err(Error::transport)?;
                batch.read(response).await
            };
            match answered.await {
                Ok(answers) => all.entries.extend(answers.entries),
                Err(error) => return Err(error.after(all)),
            }
        }
        Ok(all)
    }

    /// All the calls as one request, for a client that is not a tower service.
    pub fn to_request(&self) -> Result<Request<Full<Bytes>>, Error> {
        let ids = self.wire_ids()?;
        let (media, body) = match self.form {
            Form::Multipart => multipart::write(&self.calls, &ids)?,
            #[cfg(feature = "json")]
            Form::Json => (JSON, json::facebook::write(&self.calls)?),
            #[cfg(feature = "odata")]
            Form::OData => (JSON, json::odata::write(&self.calls, &ids)?),
        };
        let request = Request::post(&self.uri).body(Full::new(body));
        let mut request =
            request.map_err(|error| Error::new(format!("{:?} is not a URI: {error}", self.uri)))?;
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().insert(CONTENT_TYPE, media);
        Ok(request)
    }

    /// Reads the response to [`to_request`](Self::to_request).
    pub async fn read<B>(&self, response: Response<B>) -> Result<BatchResponse, Error>
    where
        B: Body,
        B::Error: Into<BoxError>,
    {
        let (head, body) = response.into_parts();
        let body = body.collect().await.map_err(Error::transport)?.to_bytes();
        if !head.status.is_success() {
            return Err(Error::refused(Response::from_parts(head, body)));
        }
        let slots = match self.form {
            Form::Multipart => multipart::read(&head.headers, &body),
            #[cfg(feature = "json")]
            Form::Json => json::facebook::read(&body),
            #[cfg(feature = "odata")]
            Form::OData => json::odata::read(&body),
        };
        let places: HashMap<_, _> = self.wire_ids()?.into_iter().zip(0..).collect();
        let entry = |call: &Call| Entry {
            id: call.id.clone(),
            line: format!("{} {}", call.request.method(), call.request.uri().path()),
            answer: None,
        };
        let mut entries: Vec<_> = self.calls.iter().map(entry).collect();
        for (position, (id, answer)) in slots.map_err(Error::unreadable)?.into_iter().enumerate() {
            let place = id.map_or(Some(position), |id| places.get(&id).copied());
            match place.and_then(|place| entries.get_mut(place)) {
                Some(entry) if entry.answer.is_none() => entry.answer = answer,
                _ => {
                    return Err(Error::unreadable(format!(
                        "slot {} belongs to no open call",
                        position + 1
                    )));
                }
            }
        }
        Ok(BatchResponse { entries })
    }

    /// The user's ids, and a number that none of them equals for each other call.
    fn wire_ids(&self) -> Result<Vec<String>, Error> {
        if let Some(mistake) = &self.mistake {
            return Err(Error::new(mistake));
        }
        let mut taken = HashSet::new();
        for id in self.calls.iter().filter_map(|call| call.id.as_deref()) {
            if id.is_empty() || id.contains(char::is_control) || !taken.insert(id) {
                return Err(Error::new(format!(
                    "the id {id:?} is empty, is used twice or has a control character"
                )));
            }
        }
        let mut free = (1usize..)
            .map(|number| number.to_string())
            .filter(|id| !taken.contains(&**id));
        Ok(self
            .calls
            .iter()
            .filter_map(|call| call.id.clone().or_else(|| free.next()))
            .collect())
    }
}
