//! One part of a multipart body.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderName, HeaderValue};

use super::{request_line, typos};
use crate::wire::head::{Fields, HeadError, header, share, trim};

/// The bytes between two delimiters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part<'a> {
    /// The part, including any carriage return before the next delimiter. If lines end in a bare
    /// line feed, that carriage return may be the body's last byte.
    pub(super) padded: &'a [u8],
    /// Where the part starts in the outermost body.
    pub(crate) offset: usize,
}

/// The MIME headers of a part.
#[derive(Debug, Default)]
pub(crate) struct PartHead<'a> {
    pub(crate) content_type: Cow<'a, [u8]>,
    pub(crate) id: Option<Cow<'a, [u8]>>,
    pub(crate) disposition: Cow<'a, [u8]>,
    /// The names and values of all other headers.
    others: Vec<(&'a [u8], Cow<'a, [u8]>)>,
}

impl PartHead<'_> {
    /// Adds to a call's `headers` those that its client has put in the part's head instead.
    ///
    /// MIME's own headers, those for the part's transfer and those whose name the call sets itself
    /// are left out. `source` is the buffer that the head was read from.
    #[inline]
    pub(crate) fn add_call_headers(
        &self,
        source: &Bytes,
        headers: &mut Vec<(HeaderName, HeaderValue)>,
    ) -> Result<(), HeadError> {
        let own = headers.len();
        for (name, value) in &self.others {
            let (name, shared) = header(name, share(source, value.clone()))?;
            let is_for_mime = name.as_str().starts_with("content-")
                || name == "mime-version"
                || name == TRANSFER_ENCODING;
            if is_for_mime || headers[..own].iter().any(|(set, _)| *set == name) {
                continue;
            }
            if typos::has_typed_line_end(value) {
                return Err(HeadError::syntax(value, typos::TYPED_LINE_END));
            }
            headers.push((name, shared));
        }
        Ok(())
    }

    /// Fails if the head of a change set has a condition or a credential, which its calls do not get.
    #[cfg(feature = "odata")]
    pub(crate) fn check_for_change_set(&self) -> Result<(), HeadError> {
        for &(written, _) in &self.others {
            // A name that is malformed, as by a no-break space before it, counts too.
            let name = written.to_ascii_lowercase();
            let start = name.iter().position(u8::is_ascii_alphabetic).unwrap_or(0);
            if matches!(name[start..], [b'i', b'f', b'-' | b' ' | b'_', ..])
                || name[start..].starts_with(b"authorization")
            {
                let problem = "would be lost in its head: move that header to each call";
                return Err(HeadError::syntax(written, problem));
            }
        }
        Ok(())
    }
}

impl<'a> Part<'a> {
    /// Reads the part's headers into `head`, and returns what follows them. After an error, `head`
    /// keeps the headers that could be read.
    #[inline(always)]
    pub(crate) fn open(self, head: &mut PartHead<'a>) -> Result<Content<'a>, HeadError> {
        let mut fields = Fields::new(self.padded);
        // Nearly every client starts each part with this line. Skipping it saves 2% of a small call.
        if fields.skip(b"Content-Type: application/http") {
            head.content_type = Cow::Borrowed(b"application/http");
        }
        let mut encoding = Cow::default();
        while let Some((name, value)) = fields.next()? {
            let name = trim(name);
            let is = |wanted: &[u8]| name.eq_ignore_ascii_case(wanted);
            let wanted = if is(b"Content-ID") {
                head.id.insert(Cow::default())
            } else if is(b"Content-Type") {
                &mut head.content_type
            } else if is(b"Content-Transfer-Encoding") {
                &mut encoding
            } else if is(b"Content-Disposition") {
                &mut head.disposition
            } else if request_line::starts_like_one(name) {
                return Err(HeadError::no_header(name, "starts a request line"));
            } else {
                head.others.push((name, value));
                continue;
            };
            // These values are echoed in the response, where a bare carriage return could start a
            // new line.
            let is_odd = |found, &byte: &u8| found | byte.is_ascii_control() | (byte == b'\\');
            if value.iter().fold(false, is_odd) {
                check_value(name, &value)?;
            }
            *wanted = value;
        }
        if !leaves_bytes_alone(&encoding) {
            let problem = "is not a supported Content-Transfer-Encoding: send the part as `binary`";
            return Err(HeadError::syntax(&encoding, problem));
        }
        Ok(Content(fields.rest()))
    }
}

#[cold]
fn check_value(name: &[u8], value: &[u8]) -> Result<(), HeadError> {
    if value
        .iter()
        .any(|&byte| byte.is_ascii_control() && byte != b'\t')
    {
        return Err(HeadError::value(name));
    }
    // An id may contain any text, so it is only an error if the rest of a part follows.
    if typos::has_typed_line_end(value) && value.contains(&b'/') {
        return Err(HeadError::syntax(value, typos::TYPED_LINE_END));
    }
    Ok(())
}

#[inline]
fn leaves_bytes_alone(encoding: &[u8]) -> bool {
    let is = |name: &str| encoding.eq_ignore_ascii_case(name.as_bytes());
    encoding.is_empty() || is("binary") || is("8bit") || is("7bit")
}

/// The content of a part, including a carriage return that may belong to the next delimiter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Content<'a>(pub(super) &'a [u8]);

impl<'a> Content<'a> {
    #[inline]
    pub(crate) fn bytes(self) -> &'a [u8] {
        self.0.strip_suffix(b"\r").unwrap_or(self.0)
    }
}
