//! A request's head, as a format sees it.

use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Uri};

use crate::wire::form;
use crate::wire::media::MediaType;

/// The head of an envelope, or of a call that might be one.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    pub(crate) method: &'a Method,
    pub(crate) uri: &'a Uri,
    pub(crate) headers: &'a HeaderMap,
    extensions: &'a Extensions,
    /// What proxies and outer routers have stripped from the path. It is set only for decoding.
    pub(crate) prefix: &'a str,
}

impl<'a> Head<'a> {
    /// Returns the method.
    pub fn method(self) -> &'a Method {
        self.method
    }

    /// Returns the URI, without the prefix that an outer router has stripped.
    pub fn uri(self) -> &'a Uri {
        self.uri
    }

    /// Returns the headers.
    pub fn headers(self) -> &'a HeaderMap {
        self.headers
    }

    /// Returns the extensions that outer layers have added to the request.
    pub fn extensions(self) -> &'a Extensions {
        self.extensions
    }

    #[inline]
    pub(crate) fn of_request<B>(request: &'a Request<B>) -> Self {
        Self {
            method: request.method(),
            uri: request.uri(),
            headers: request.headers(),
            extensions: request.extensions(),
            prefix: "",
        }
    }

    pub(crate) fn of(parts: &'a Parts) -> Self {
        Self {
            method: &parts.method,
            uri: &parts.uri,
            headers: &parts.headers,
            extensions: &parts.extensions,
            prefix: "",
        }
    }

    pub(crate) fn media_type(self) -> MediaType<'a> {
        MediaType::of(self.headers)
    }

    pub(crate) fn query(self) -> &'a [u8] {
        self.uri.query().unwrap_or_default().as_bytes()
    }

    /// Returns the query that calls inherit, which is the envelope's without the format's `own`
    /// parameters.
    pub(crate) fn query_without(self, own: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut query = Vec::new();
        for pair in form::pairs(self.query()) {
            let name = pair.name();
            if own.iter().all(|own| *name != *own.as_ref()) {
                form::append(&mut query, pair.0);
            }
        }
        query
    }
}
