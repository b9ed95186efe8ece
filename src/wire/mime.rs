//! The framing of multipart bodies.

use std::borrow::Cow;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::Writer;
use super::head::{Fields, HeadError};
use super::media::MediaType;
use super::scan::BOM;
use super::writer::hex;
use crate::error::{Refusal, quote};

/// RFC 2046 allows 70. The limit keeps the search for a delimiter cheap.
const MAX_BOUNDARY: usize = 256;

/// Finds the parts of one multipart body, in one pass.
#[derive(Debug)]
pub(crate) struct Parts<'a> {
    input: &'a [u8],
    /// Finds a line feed, two dashes and the boundary.
    finder: Finder<'static>,
    /// Where the next part starts, until the closing delimiter is seen.
    next: Option<usize>,
}

/// What stands between two delimiters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part<'a> {
    /// With the carriage return before the next delimiter, if there is one: where lines end in
    /// a bare line feed, it may be the body's last byte.
    padded: &'a [u8],
    /// Where the part starts in the input.
    pub(crate) offset: usize,
}

/// The headers of a part that matter here.
#[derive(Debug, Default)]
pub(crate) struct PartHead<'a> {
    pub(crate) content_type: Cow<'a, [u8]>,
    pub(crate) id: Option<Cow<'a, [u8]>>,
    pub(crate) disposition: Cow<'a, [u8]>,
}

impl<'a> Parts<'a> {
    /// Skips the preamble of `input`, whose type is `media`.
    pub(crate) fn new(media: MediaType<'_>, input: &'a [u8]) -> Result<Self, Refusal> {
        let boundary = media.parameter("boundary").unwrap_or_default();
        if boundary.is_empty() || boundary.len() > MAX_BOUNDARY {
            return Err(Refusal::malformed_batch(format!(
                "a multipart Content-Type needs a `boundary` of 1 to {MAX_BOUNDARY} characters"
            )));
        }
        let needle = [b"\n--", &*boundary].concat();
        let mut parts = Self {
            input,
            finder: Finder::new(&needle).into_owned(),
            next: None,
        };
        let start = input.strip_prefix(BOM).unwrap_or(input);
        let at_start = start
            .strip_prefix(&needle[1..])
            .and_then(|rest| parts.end_of_delimiter(input.len() - rest.len()));
        parts.next = at_start
            .or_else(|| Some(parts.find_delimiter(0)?.1))
            .ok_or_else(|| no_delimiter(&boundary, input))?;
        Ok(parts)
    }

    /// The next part, or `None` after the closing delimiter.
    #[inline(always)]
    pub(crate) fn next(&mut self) -> Result<Option<Part<'a>>, Refusal> {
        let Some(offset) = self.next.take() else {
            return Ok(None);
        };
        // In an empty part, one line feed both ends a delimiter and starts the next.
        let Some((end, next)) = self.find_delimiter(offset - 1) else {
            return Err(Refusal::malformed_batch(format!(
                "the body is cut off: no closing delimiter {} follows the part at byte {offset}",
                quote([&self.finder.needle()[1..], b"--"].concat()),
            )));
        };
        self.next = next;
        let padded = &self.input[offset..end.max(offset)];
        Ok(Some(Part { padded, offset }))
    }

    /// Where the next delimiter starts, and where a part follows it.
    #[inline]
    fn find_delimiter(&self, mut from: usize) -> Option<(usize, Option<usize>)> {
        loop {
            let start = from + self.finder.find(&self.input[from..])?;
            from = start + self.finder.needle().len();
            if let Some(next) = self.end_of_delimiter(from) {
                return Some((start, next));
            }
        }
    }

    /// Reads the line on from the end of a boundary. `None` if it is no delimiter after all;
    /// else where a part follows it, unless it is the closing one.
    #[inline]
    fn end_of_delimiter(&self, at: usize) -> Option<Option<usize>> {
        let rest = &self.input[at..];
        let closing = rest.strip_prefix(b"--");
        let mut rest = closing.unwrap_or(rest);
        while let [b' ' | b'\t' | b'\r', after @ ..] = rest {
            rest = after;
        }
        match (rest, closing) {
            ([] | [b'\n', ..], Some(_)) => Some(None),
            ([b'\n', after @ ..], None) => Some(Some(self.input.len() - after.len())),
            _ => None,
        }
    }
}

#[cold]
fn no_delimiter(boundary: &[u8], input: &[u8]) -> Refusal {
    let cause = match input {
        [] => "it is empty",
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => "it is UTF-16, so save it as UTF-8",
        _ if !input.contains(&b'\n') => "it has no line ends (with curl, use --data-binary)",
        _ => "check the `boundary` in Content-Type",
    };
    let delimiter = quote([b"--", boundary].concat());
    Refusal::malformed_batch(format!("the body has no line {delimiter}: {cause}"))
}

impl<'a> Part<'a> {
    /// Makes the offset count from the start of `outer`, which holds a nested part's input.
    pub(crate) fn count_from(&mut self, outer: &[u8]) {
        self.offset = self.padded.as_ptr().addr() - outer.as_ptr().addr();
    }

    /// Reads the part's headers into `head` and returns what follows them. On an error, `head`
    /// keeps those that came before it.
    #[inline(always)]
    pub(crate) fn open(self, head: &mut PartHead<'a>) -> Result<Content<'a>, HeadError> {
        let mut fields = Fields::new(self.padded);
        // Nearly every client starts each part so.
        if fields.skip(b"Content-Type: application/http") {
            head.content_type = Cow::Borrowed(b"application/http");
        }
        while let Some((name, value)) = fields.next()? {
            // The usual spelling is compared first, which takes a word or two and no loop.
            let is = |wanted: &[u8]| name == wanted || name.eq_ignore_ascii_case(wanted);
            let wanted = if is(b"Content-Type") {
                &mut head.content_type
            } else if is(b"Content-ID") {
                head.id.insert(Cow::default())
            } else if is(b"Content-Disposition") {
                &mut head.disposition
            } else {
                continue;
            };
            // These are written out again, where a bare carriage return could start a line.
            let control = |found, &byte: &u8| found | (byte.is_ascii_control() && byte != b'\t');
            if value.iter().fold(false, control) {
                return Err(HeadError::value(name));
            }
            *wanted = value;
        }
        Ok(Content(fields.rest()))
    }
}

/// The end of a part, with the carriage return that may belong to the next delimiter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Content<'a>(pub(super) &'a [u8]);

impl<'a> Content<'a> {
    #[inline]
    pub(crate) fn bytes(self) -> &'a [u8] {
        self.0.strip_suffix(b"\r").unwrap_or(self.0)
    }
}

/// A boundary from the system's random source, so that no content can forge a part.
#[derive(Clone, Debug)]
pub(crate) struct Boundary {
    /// A line end, two dashes and the boundary.
    delimiter: Bytes,
    started: bool,
}

impl Boundary {
    pub(crate) fn random(prefix: &str) -> Result<Self, Refusal> {
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(|error| {
            tracing::error!(%error, "the system's random source failed");
            Refusal::internal("no multipart boundary could be made")
        })?;
        let delimiter = [b"\r\n--", prefix.as_bytes(), random.map(hex).as_flattened()].concat();
        Ok(Self {
            delimiter: delimiter.into(),
            started: false,
        })
    }

    /// The `Content-Type` of a body of type `essence` under this boundary.
    pub(crate) fn content_type(&self, essence: &str) -> http::HeaderValue {
        let value = [essence.as_bytes(), b"; boundary=", &self.delimiter[4..]].concat();
        http::HeaderValue::try_from(value).expect("a boundary has only letters, digits and `_`")
    }

    /// Ends the part before, if any, and starts the next.
    #[inline]
    pub(crate) fn open_part(&mut self, out: &mut Writer) {
        self.delimit(out).put("\r\n");
    }

    /// Writes the closing delimiter, with no line end after it.
    pub(crate) fn close(&mut self, out: &mut Writer) {
        self.delimit(out).put("--");
    }

    #[inline]
    fn delimit<'w>(&mut self, out: &'w mut Writer) -> &'w mut Writer {
        let skipped = if self.started { 0 } else { 2 };
        self.started = true;
        out.put(&self.delimiter[skipped..])
    }
}
