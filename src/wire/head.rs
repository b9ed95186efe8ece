//! Parses the header blocks of MIME parts and HTTP messages.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};

use super::{Writer, list, split_once};
use crate::error::{Refusal, quote};

pub(crate) const MAX_HEAD_BYTES: usize = 64 * 1024;
pub(crate) const MAX_HEADERS: usize = 128;

/// Why a head cannot be read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HeadError {
    #[error("the head is over the limit of {MAX_HEAD_BYTES} bytes")]
    TooLarge,
    #[error("the head has more headers than the limit of {MAX_HEADERS}")]
    TooMany,
    #[error("{}", .0.message)]
    Syntax(Box<Syntax>),
}

#[derive(Debug)]
pub(crate) struct Syntax {
    message: String,
    /// The memory address of the text that the error quotes.
    address: usize,
}

impl HeadError {
    #[cold]
    pub(super) fn syntax(text: &[u8], problem: &str) -> Self {
        Self::Syntax(Box::new(Syntax {
            message: format!("{} {problem}", quote(text)),
            address: text.as_ptr().addr(),
        }))
    }

    #[cold]
    pub(crate) fn wrong_type(essence: &[u8]) -> Self {
        Self::Syntax(Box::new(Syntax {
            message: format!("the type is {}, not `application/http`", quote(essence)),
            address: essence.as_ptr().addr(),
        }))
    }

    /// Returns the offset of the error in `source`, if it is known.
    pub(crate) fn offset_in(&self, source: &[u8]) -> Option<usize> {
        let Self::Syntax(syntax) = self else {
            return None;
        };
        let offset = syntax.address.checked_sub(source.as_ptr().addr());
        offset.filter(|&offset| offset < source.len())
    }

    /// Creates the error for a line that begins with `start` and is not a header. `problem` gives the
    /// reason, unless the line looks like a body.
    #[cold]
    pub(super) fn no_header(start: &[u8], problem: &str) -> Self {
        if matches!(start, [b'{' | b'[' | b'<' | b'"', ..]) || start.contains(&b'=') {
            return Self::syntax(
                start,
                "is not a valid header, so the blank line before it is missing",
            );
        }
        let hint = "if the head ends here, the blank line before it is missing";
        Self::syntax(start, &format!("{problem}: {hint}"))
    }

    pub(super) fn value(name: &[u8]) -> Self {
        Self::syntax(
            name,
            "has a control character in its value, such as a CR with no LF",
        )
    }
}

impl From<HeadError> for Refusal {
    fn from(error: HeadError) -> Self {
        Self::malformed_call(error.to_string())
    }
}

/// A header's name and its unfolded value.
pub(super) type Field<'a> = (&'a [u8], Cow<'a, [u8]>);

/// Reads the lines of a head, which ends at a blank line or with the input.
#[derive(Debug)]
pub(super) struct Fields<'a> {
    rest: &'a [u8],
    /// The length of the whole input.
    size: usize,
    count: usize,
}

impl<'a> Fields<'a> {
    #[inline]
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            rest: input,
            size: input.len(),
            count: 0,
        }
    }

    /// Returns the next line without its line ending. It is empty at the end of the input, and if
    /// the line has only whitespace.
    #[inline(always)]
    pub(super) fn line(&mut self) -> Result<&'a [u8], HeadError> {
        let start = self.size - self.rest.len();
        let line;
        (line, self.rest) = match self.rest {
            [b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..] | rest @ [] => {
                self.rest = rest;
                return Ok(b"");
            }
            rest => split_once(rest, b'\n').unwrap_or((rest, b"")),
        };
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        if is_indented(line) && trim(line).is_empty() {
            return Ok(b"");
        }
        if !line.is_empty() && start + line.len() > MAX_HEAD_BYTES {
            return Err(HeadError::TooLarge);
        }
        Ok(line)
    }

    /// Skips the next field if it is exactly `line`, and returns whether it did.
    #[inline(always)]
    pub(super) fn skip(&mut self, line: &[u8]) -> bool {
        match self.rest.strip_prefix(line) {
            Some([b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..]) if !is_folded(rest) => {
                self.rest = rest;
                self.count += 1;
                true
            }
            _ => false,
        }
    }

    #[inline(always)]
    pub(super) fn next(&mut self) -> Result<Option<Field<'a>>, HeadError> {
        let line = self.line()?;
        if line.is_empty() {
            return Ok(None);
        }
        self.count += 1;
        if self.count > MAX_HEADERS {
            return Err(HeadError::TooMany);
        }
        let Some(colon) = line.iter().position(|&byte| byte == b':') else {
            return Err(HeadError::no_header(line, "is not a header line"));
        };
        let (name, value) = (&line[..colon], &line[colon + 1..]);
        if is_folded(self.rest) {
            return Ok(Some((name, Cow::Owned(self.unfold(value)?))));
        }
        Ok(Some((name, Cow::Borrowed(trim(value)))))
    }

    /// Returns the input that has not been read.
    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[cold]
    fn unfold(&mut self, first: &[u8]) -> Result<Vec<u8>, HeadError> {
        let mut value = first.to_vec();
        while is_folded(self.rest) {
            let line = self.line()?;
            if header_name(trim(line)).is_some() {
                return Err(HeadError::syntax(
                    trim(line),
                    "is indented, so it would be lost in the header before it",
                ));
            }
            value.extend_from_slice(line);
        }
        Ok(trim(&value).to_vec())
    }
}

/// Returns whether the next line continues the previous field.
#[inline]
fn is_folded(rest: &[u8]) -> bool {
    let is_blank = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\r');
    is_indented(rest)
        && rest
            .iter()
            .find(|byte| !is_blank(byte))
            .is_some_and(|&byte| byte != b'\n')
}

#[inline]
fn is_indented(line: &[u8]) -> bool {
    matches!(line, [b' ' | b'\t', ..])
}

/// Returns the name at the start of `text`, if that looks like a header and not like a time or a
/// URL.
pub(super) fn header_name(text: &[u8]) -> Option<&[u8]> {
    let in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'-';
    let (name, rest) = text.split_at(text.iter().take(64).take_while(in_name).count());
    let is_header = rest.starts_with(b": ") || (rest.starts_with(b":") && name.contains(&b'-'));
    (is_header && name.first()?.is_ascii_alphabetic()).then_some(name)
}

/// Strips the spaces and tabs around a value.
#[inline]
pub(crate) fn trim(mut value: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] = value {
        value = rest;
    }
    while let [rest @ .., b' ' | b'\t'] = value {
        value = rest;
    }
    value
}

/// Converts `text` to `Bytes`, without copying if it is borrowed from `source`.
#[inline]
pub(crate) fn share(source: &Bytes, text: Cow<'_, [u8]>) -> Bytes {
    match text {
        Cow::Borrowed(text) => source.slice_ref(text),
        Cow::Owned(text) => text.into(),
    }
}

#[inline]
pub(crate) fn header(name: &[u8], value: Bytes) -> Result<(HeaderName, HeaderValue), HeadError> {
    Ok((
        HeaderName::from_bytes(name)
            .map_err(|_| HeadError::syntax(name, "is not a header name"))?,
        HeaderValue::from_maybe_shared(value).map_err(|_| HeadError::value(name))?,
    ))
}

/// Returns whether a header applies to a single connection, which a call does not have.
#[inline]
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Returns the headers that these `values` of `Connection` name, which also apply to that connection
/// only.
pub(crate) fn named_by_connection<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
) -> impl Iterator<Item = HeaderName> {
    let names = values.into_iter().flat_map(|value| list(value.as_bytes()));
    names.filter_map(|name| HeaderName::from_bytes(name).ok())
}

/// Returns whether a header describes how a message is framed, which the batch format decides.
#[inline]
pub(crate) fn is_framing(name: &HeaderName) -> bool {
    name == header::CONTENT_LENGTH || is_hop_by_hop(name)
}

/// Writes `name` in its conventional case, because some clients match it exactly.
#[inline]
pub(crate) fn put_name(out: &mut Writer, name: &HeaderName) {
    if name == header::CONTENT_TYPE {
        out.put("Content-Type");
    } else if name == header::CONTENT_LENGTH {
        out.put("Content-Length");
    } else {
        capitalize(out.put_mut(name.as_ref()));
    }
}

fn capitalize(name: &mut [u8]) {
    for word in name.split_mut(|&byte| byte == b'-') {
        match &*word {
            b"etag" => word.copy_from_slice(b"ETag"),
            b"odata" => word.copy_from_slice(b"OData"),
            b"entityid" => word.copy_from_slice(b"EntityId"),
            b"ratelimit" => word.copy_from_slice(b"RateLimit"),
            b"dataserviceversion" => word.copy_from_slice(b"DataServiceVersion"),
            b"www" | b"md5" | b"xss" => word.make_ascii_uppercase(),
            [] => {}
            _ => word[0].make_ascii_uppercase(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folded_value_is_joined() {
        let mut fields = Fields::new(b"A: one\r\n two \r\n");

        let (name, value) = fields.next().unwrap().unwrap();

        assert_eq!((name, &*value), (&b"A"[..], &b"one two"[..]));
    }

    #[test]
    fn a_line_of_whitespace_ends_the_head() {
        let mut fields = Fields::new(b"A: 1\n \t\nB: 2");

        assert!(fields.next().unwrap().is_some());
        assert!(fields.next().unwrap().is_none());

        assert_eq!(fields.rest(), b"B: 2");
    }

    #[test]
    fn an_indented_header_is_not_taken_for_a_folded_value() {
        let mut fields = Fields::new(b"A: 1\n If-Match: 2\n");

        assert!(matches!(fields.next(), Err(HeadError::Syntax(_))));
    }
}
