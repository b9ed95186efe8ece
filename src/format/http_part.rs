//! Reads calls from `application/http` parts, and writes responses as such parts.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::body::Payload;
use crate::error::Refusal;
use crate::model::{BufferedResponse, Draft};
use crate::wire::Writer;
use crate::wire::head::HeadError;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::multipart::{
    Content, Message, Part, PartHead, Parts, put_headers, put_status_line,
};

pub(super) const CONTENT_ID: HeaderName = HeaderName::from_static("content-id");

/// Returns whether a multipart body may be a batch. It is not one if its first part has another
/// type.
pub(super) fn may_hold_calls(media: MediaType<'_>, body: &[u8]) -> bool {
    let mut head = PartHead::default();
    if let Ok(Some(part)) =
        Parts::new(media, body, body).and_then(|mut parts| parts.next_unchecked())
    {
        let _ = part.open(&mut head);
    }
    let first = MediaType::new(&head.content_type);
    first.is_absent() || first.is("application/http") || first.is(MIXED)
}

/// Reads the calls in the parts of one envelope.
pub(super) struct PartReader<'a> {
    pub(super) source: &'a Bytes,
    pub(super) echoes: Echoes,
    /// The offset and the line number of the last error, so that lines are not counted again for
    /// the next.
    counted: (usize, usize),
}

/// What some clients send in a part, and expect to find again in its slot.
#[derive(Default)]
pub(super) struct Echoes {
    /// The calls whose parts have the parameter `msgtype`, as .NET's do.
    with_msgtype: Vec<usize>,
    /// The calls that have a `Content-ID` among their own headers, as Breeze's do, and its value.
    own_ids: Vec<(usize, HeaderValue)>,
}

impl Echoes {
    #[inline]
    pub(super) fn has_msgtype(&self, call: usize) -> bool {
        !self.with_msgtype.is_empty() && self.with_msgtype.binary_search(&call).is_ok()
    }

    /// Adds the call's own `Content-ID` to the headers of its `response`, if it had one.
    #[inline]
    pub(super) fn add_own_id(&self, call: usize, response: &mut HeaderMap) {
        if let Ok(found) = self.own_ids.binary_search_by_key(&call, |(call, _)| *call) {
            let _ = response.try_insert(CONTENT_ID, self.own_ids[found].1.clone());
        }
    }
}

impl<'a> PartReader<'a> {
    pub(super) fn new(source: &'a Bytes) -> Self {
        Self {
            source,
            echoes: Echoes::default(),
            counted: (0, 1),
        }
    }

    /// Returns the call at `index`, or the reason why its slot is rejected. `part` is one of
    /// `parts`, and `head` and `content` are the result of opening it. The outer error rejects the
    /// whole batch, because the part hides another part.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        index: usize,
        parts: &Parts<'_>,
        part: Part<'a>,
        head: &PartHead<'a>,
        content: Result<Content<'a>, HeadError>,
    ) -> Result<Result<Draft, Refusal>, Refusal> {
        let content =
            match content.and_then(|content| self.check_type(index, head).map(|()| content)) {
                Ok(content) => content,
                Err(error) => {
                    parts.check_part(part)?;
                    return Ok(Err(self.malformed(part, &error)));
                }
            };
        let mut undeclared = content.bytes().len();
        let call = Message::parse(self.source, content).and_then(|message| {
            undeclared = message.undeclared;
            self.call(index, head, message)
        });
        // A hidden part's request line would have become body, or would have made the head
        // malformed.
        if !call
            .as_ref()
            .is_ok_and(|draft| draft.body.is_empty() && !is_chunked(draft))
        {
            parts.check_part(part)?;
            parts.check_content(part, content, undeclared)?;
        }
        Ok(call.map_err(|error| self.malformed(part, &error)))
    }

    #[inline(always)]
    fn check_type(&mut self, index: usize, head: &PartHead<'_>) -> Result<(), HeadError> {
        // Not parsing the usual type saves almost 2% of a small call.
        if *head.content_type == *b"application/http" {
            return Ok(());
        }
        let media = MediaType::new(&head.content_type);
        if !media.is("application/http") && !media.is_absent() {
            return Err(HeadError::wrong_type(media.essence()));
        }
        if media.parameter("msgtype").is_some() {
            self.echoes.with_msgtype.push(index);
        }
        Ok(())
    }

    #[inline(always)]
    fn call(
        &mut self,
        index: usize,
        head: &PartHead<'_>,
        mut message: Message<'_>,
    ) -> Result<Draft, HeadError> {
        if let Some((_, id)) = message.headers.iter().find(|(name, _)| name == CONTENT_ID) {
            self.echoes.own_ids.push((index, id.clone()));
        }
        message.check_line_ends()?;
        let (method, target) = message.request_line()?;
        message.check_body()?;
        head.add_call_headers(self.source, &mut message.headers)?;
        Ok(Draft {
            method,
            target: self.source.slice_ref(target),
            headers: message.headers,
            body: Payload::new(message.body),
            ..Draft::default()
        })
    }

    #[cold]
    fn malformed(&mut self, part: Part<'_>, error: &HeadError) -> Refusal {
        let (from, line) = self.counted;
        let to = error
            .offset_in(self.source)
            .unwrap_or(part.offset)
            .max(from);
        let line = line + memchr::memchr_iter(b'\n', &self.source[from..to]).count();
        self.counted = (to, line);
        let start = part.offset;
        Refusal::malformed_call(format!("line {line}, in the part at byte {start}, {error}"))
    }
}

#[inline(always)]
pub(super) fn put_response(out: &mut Writer, response: &BufferedResponse) {
    put_status_line(out, response.status);
    put_headers(out, &response.headers, Some(response.body.len() as u64));
    out.payload(&response.body);
}

/// Returns whether a call is chunked. Text after its last chunk is not body, and may hide a part.
fn is_chunked(draft: &Draft) -> bool {
    draft
        .headers
        .iter()
        .any(|(name, _)| name == http::header::TRANSFER_ENCODING)
}
