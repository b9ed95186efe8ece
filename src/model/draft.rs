//! A call as the client wrote it.

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderName, HeaderValue, Method};

use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::wire::chunked::{dechunk, is_chunked, starts_with_chunk};
use crate::wire::head::{HeadError, MAX_HEAD_BYTES, MAX_HEADERS, header};
#[cfg(feature = "json")]
use crate::wire::media::MediaType;

/// A call as the client wrote it, before it inherits anything.
#[derive(Clone, Debug, Default)]
pub(crate) struct Draft {
    pub(crate) method: Method,
    pub(crate) target: Bytes,
    /// Whether the path starts at the host's root regardless of the endpoint's `root`, as a
    /// `Location` does.
    pub(crate) from_host: bool,
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) body: Payload,
    /// This is boxed, because few calls have it.
    pub(crate) not_inherited: Option<Box<NotInherited>>,
}

/// What a call does not inherit, in addition to the names that it sets itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct NotInherited {
    pub(crate) parameters: &'static [&'static str],
    pub(crate) headers: Vec<HeaderName>,
}

impl Draft {
    /// Adds a header as the client wrote it.
    #[inline]
    pub(crate) fn add_header(&mut self, name: &[u8], value: Bytes) -> Result<(), HeadError> {
        let header = header(name, value)?;
        if self.headers.len() == MAX_HEADERS {
            return Err(HeadError::TooMany);
        }
        self.headers.push(header);
        Ok(())
    }

    /// Decodes the body of a call that has `Transfer-Encoding`, because that header is not passed on.
    #[inline]
    pub(crate) fn decode_transfer_encoding(&mut self) -> Result<(), HeadError> {
        let mut is_in_chunks = false;
        for (name, value) in &self.headers {
            if name == TRANSFER_ENCODING {
                is_in_chunks |= is_chunked(value.as_bytes())?;
            }
        }
        if is_in_chunks {
            let body = self.body.to_bytes();
            if starts_with_chunk(&body) {
                self.body = Payload::new(dechunk(&body)?);
            }
            self.headers.retain(|(name, _)| name != TRANSFER_ENCODING);
        }
        Ok(())
    }

    /// Sets the method, which may be written in any case.
    #[inline]
    pub(crate) fn set_method(&mut self, method: &str) -> Result<(), Refusal> {
        self.method = match method {
            "GET" => Method::GET,
            "POST" => Method::POST,
            _ => Method::from_bytes(method.to_ascii_uppercase().as_bytes()).map_err(|_| {
                Refusal::malformed_call(format!(
                    "{} is not a method that HTTP allows",
                    quote(method)
                ))
            })?,
        };
        Ok(())
    }

    pub(crate) fn may_write(&self) -> bool {
        may_write(&self.method, self.headers.iter().map(|(name, _)| name))
    }

    #[inline]
    pub(crate) fn check_head(&self) -> Result<(), HeadError> {
        let sizes = self.headers.iter();
        let sizes = sizes.map(|(name, value)| name.as_str().len() + value.len());
        if self.headers.len() > MAX_HEADERS {
            Err(HeadError::TooMany)
        } else if self.target.len() + sizes.sum::<usize>() > MAX_HEAD_BYTES {
            Err(HeadError::TooLarge)
        } else {
            Ok(())
        }
    }
}

/// Methods for formats that derive a call's headers from its other fields.
#[cfg(feature = "json")]
impl Draft {
    pub(crate) fn header(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        let found = self.headers.iter().find(|(name, _)| name == wanted);
        found.map(|(_, value)| value)
    }

    pub(crate) fn set_header(&mut self, name: HeaderName, value: HeaderValue) {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value));
    }

    pub(crate) fn media_type(&self) -> MediaType<'_> {
        let value = self.header(&http::header::CONTENT_TYPE);
        value.map_or_else(MediaType::default, |value| MediaType::new(value.as_bytes()))
    }
}

#[inline]
pub(crate) fn is_write(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD)
}

/// Returns whether a request with this method and these headers may change something.
pub(crate) fn may_write<'a>(
    method: &Method,
    mut headers: impl Iterator<Item = &'a HeaderName>,
) -> bool {
    is_write(method) || headers.any(is_method_override)
}

/// Returns whether some apps take this header's value for the request's method.
fn is_method_override(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-http-method" | "x-http-method-override" | "x-method-override"
    )
}
