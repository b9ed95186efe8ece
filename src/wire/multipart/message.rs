//! HTTP messages inside `application/http` parts.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::part::Content;
use super::{request_line, typos};
use crate::wire::chunked::{dechunk, is_chunked, starts_with_chunk};
use crate::wire::head::{Fields, HeadError, header, is_framing, put_name, share, trim};
use crate::wire::media::{FORM, MediaType};
use crate::wire::{Writer, decimal};

/// A request or a response, as slices of the buffer that it came in.
#[derive(Debug)]
pub(crate) struct Message<'a> {
    head: &'a [u8],
    start_line: &'a [u8],
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) body: Bytes,
    /// How many bytes of the body are not covered by its declared length.
    pub(crate) undeclared: usize,
}

impl<'a> Message<'a> {
    /// Parses `content`, which must be a slice of `source`.
    #[inline(always)]
    pub(crate) fn parse(source: &Bytes, content: Content<'a>) -> Result<Self, HeadError> {
        let mut input = content.0;
        while let [b'\r' | b'\n' | b' ' | b'\t', rest @ ..] = input {
            input = rest;
        }
        let mut fields = Fields::new(input);
        let start_line = trim(fields.line()?);
        let after_start = fields.rest();
        let split_url = || {
            let line = typos::find_split_url(start_line, after_start)?;
            Some(HeadError::syntax(line, typos::SPLIT_URL))
        };
        let mut headers = Vec::new();
        let (mut length, mut chunked) = (None, false);
        while let Some((name, value)) = fields
            .next()
            .map_err(|error| split_url().unwrap_or(error))?
        {
            let (name, value) = header(name, share(source, value))
                .map_err(|error| split_url().unwrap_or_else(|| explain(name, error)))?;
            if name == CONTENT_LENGTH {
                length = decimal(value.as_bytes());
            } else if name == TRANSFER_ENCODING {
                chunked |= is_chunked(value.as_bytes())?;
            }
            headers.push((name, value));
        }
        let content = Content(fields.rest());
        if headers.is_empty() && !content.bytes().is_empty() {
            split_url().map_or(Ok(()), Err)?;
        }
        let body = if chunked && starts_with_chunk(content.bytes()) {
            dechunk(content.bytes()).inspect(|body| length = Some(body.len()))?
        } else {
            match frame(content, length) {
                [] => Bytes::new(),
                body => source.slice_ref(body),
            }
        };
        Ok(Self {
            head: &input[..input.len() - content.0.len()],
            start_line,
            headers,
            body,
            undeclared: content.0.len().saturating_sub(length.unwrap_or(0)),
        })
    }

    #[cfg(feature = "client")]
    pub(crate) fn status(&self) -> Result<StatusCode, HeadError> {
        let mut words = self.start_line.split(|&byte| byte == b' ');
        words
            .next()
            .filter(|word| word.starts_with(b"HTTP/"))
            .and_then(|_| StatusCode::from_bytes(words.next()?).ok())
            .ok_or_else(|| HeadError::syntax(self.start_line, "is not a status line"))
    }

    /// Returns the method and the target. The target may contain spaces.
    #[inline]
    pub(crate) fn request_line(&self) -> Result<(Method, &'a [u8]), HeadError> {
        request_line::parse(self.start_line)
    }

    /// Fails if a literal `\r\n` was typed in place of a line ending in the head.
    #[inline]
    pub(crate) fn check_line_ends(&self) -> Result<(), HeadError> {
        if memchr::memchr(b'\\', self.head).is_none() {
            return Ok(());
        }
        let values = self.headers.iter().map(|(_, value)| value.as_bytes());
        match values
            .chain([self.start_line])
            .find(|text| typos::has_typed_line_end(text))
        {
            Some(text) => Err(HeadError::syntax(text, typos::TYPED_LINE_END)),
            None => Ok(()),
        }
    }

    /// Fails if an extra blank line has turned headers into the start of the body.
    #[inline]
    pub(crate) fn check_body(&self) -> Result<(), HeadError> {
        if self.body.is_empty() || !typos::starts_with_header(&self.body) {
            return Ok(());
        }
        let value = |wanted| {
            let found = self.headers.iter().find(|(name, _)| name == wanted);
            found.map(|(_, value)| value.as_bytes())
        };
        let media = MediaType::new(value(CONTENT_TYPE).unwrap_or_default());
        let may_be_any_text = !(media.is_absent() || media.is_json() || media.is(FORM));
        if may_be_any_text || value(CONTENT_LENGTH).and_then(decimal) == Some(self.body.len()) {
            return Ok(());
        }
        let line = self.body.split(|byte| matches!(byte, b'\r' | b'\n')).next();
        let problem = "is a header after the blank line. If it belongs to the body, give the call a \
                 Content-Length";
        Err(HeadError::syntax(line.unwrap_or_default(), problem))
    }
}

#[cold]
fn explain(name: &[u8], error: HeadError) -> HeadError {
    match HeaderName::from_bytes(name) {
        Ok(_) => error,
        Err(_) => HeadError::no_header(name, "is not a header name"),
    }
}

/// Finds the end of a body. The delimiter decides it, because clients often miscount. A declared
/// length only says how many of the line endings before the delimiter are padding.
#[inline]
fn frame(content: Content<'_>, length: Option<usize>) -> &[u8] {
    match content.0.split_at_checked(length.unwrap_or(0)) {
        Some((body, rest)) if rest.iter().all(|byte| matches!(byte, b'\r' | b'\n')) => body,
        _ => content.bytes(),
    }
}

/// Writes the headers of an `application/http` part, up to the start of its message. With
/// `is_marked`, the media type says that the part holds a response.
#[inline(always)]
pub(crate) fn put_part_head(out: &mut Writer, is_marked: bool, more: &str, id: Option<[&[u8]; 2]>) {
    if is_marked {
        out.put("Content-Type: application/http; msgtype=response\r\n");
    } else {
        out.put("Content-Type: application/http\r\n");
    }
    out.put(more);
    if let Some([prefix, id]) = id {
        out.put("Content-ID: ").put(prefix).put(id).put("\r\n");
    }
    out.put("\r\n");
}

#[inline(always)]
pub(crate) fn put_status_line(out: &mut Writer, status: StatusCode) {
    if status == StatusCode::OK {
        out.put("HTTP/1.1 200 OK\r\n");
    } else {
        // Clients split the status line in three, so the reason phrase is never left out.
        let reason = status.canonical_reason().unwrap_or("Unknown");
        out.put("HTTP/1.1 ").put(status.as_str());
        out.put(" ").put(reason).put("\r\n");
    }
}

/// Writes `headers` and the blank line. `length` replaces any `Content-Length` among them.
pub(crate) fn put_headers(out: &mut Writer, headers: &HeaderMap, length: Option<u64>) {
    // Responses have few headers, so comparing each name is cheaper than hashing.
    let mut others = false;
    for (name, value) in headers {
        if name == CONTENT_TYPE {
            out.put("Content-Type: ").put(value).put("\r\n");
        } else {
            others |= name != CONTENT_LENGTH;
        }
    }
    if let Some(length) = length {
        out.put("Content-Length: ").number(length).put("\r\n");
    }
    if others {
        for (name, value) in headers {
            if name != CONTENT_TYPE && !is_framing(name) {
                put_name(out, name);
                out.put(": ").put(value).put("\r\n");
            }
        }
    }
    out.put("\r\n");
}
