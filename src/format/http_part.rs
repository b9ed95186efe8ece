//! Calls and answers as `application/http` parts.

use bytes::Bytes;

use crate::body::Payload;
use crate::error::Refusal;
use crate::model::{Answer, Draft};
use crate::wire::Writer;
use crate::wire::head::HeadError;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::multipart::{
    Content, Message, Part, PartHead, Parts, put_headers, put_status_line,
};

/// Whether a multipart body may be a batch. It is none if its first part has a type of its own.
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
    pub(super) marked: Marked,
    /// A place and its line, so that many faults do not count the same lines again.
    counted: (usize, usize),
}

/// The calls whose parts say `msgtype`. .NET's readers then expect it in the answer.
#[derive(Default)]
pub(super) struct Marked(Vec<usize>);

impl Marked {
    #[inline]
    pub(super) fn contains(&self, call: usize) -> bool {
        !self.0.is_empty() && self.0.binary_search(&call).is_ok()
    }
}

impl<'a> PartReader<'a> {
    pub(super) fn new(source: &'a Bytes) -> Self {
        Self {
            source,
            marked: Marked::default(),
            counted: (0, 1),
        }
    }

    /// The call at `index`, or why its slot is refused. `part` is one of `parts`, and has been opened
    /// to `head` and `content`. This fails if it hides another part.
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
            self.call(message)
        });
        // A lost part's request line would have become body, or have made the head malformed.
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
        if *head.content_type == *b"application/http" {
            return Ok(());
        }
        let media = MediaType::new(&head.content_type);
        if !media.is("application/http") && !media.is_absent() {
            return Err(HeadError::wrong_type(media.essence()));
        }
        if media.parameter("msgtype").is_some() {
            self.marked.0.push(index);
        }
        Ok(())
    }

    #[inline(always)]
    fn call(&self, message: Message<'_>) -> Result<Draft, HeadError> {
        message.check_line_ends()?;
        let (method, target) = message.request_line()?;
        message.check_body()?;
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
pub(super) fn put_answer(out: &mut Writer, answer: &Answer) {
    put_status_line(out, answer.status);
    put_headers(out, &answer.headers, Some(answer.body.len() as u64));
    out.payload(&answer.body);
}

/// What follows the last chunk is not body.
fn is_chunked(draft: &Draft) -> bool {
    draft
        .headers
        .iter()
        .any(|(name, _)| name == http::header::TRANSFER_ENCODING)
}
