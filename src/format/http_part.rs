//! Calls and answers as `application/http` parts.

use bytes::Bytes;

use crate::body::Payload;
use crate::error::{Refusal, quote};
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

/// Reads the call in `part`, which has been opened to `head` and `content`.
#[inline(always)]
pub(super) fn read_call(
    source: &Bytes,
    part: Part<'_>,
    head: &PartHead<'_>,
    content: Result<Content<'_>, HeadError>,
) -> Result<Draft, Refusal> {
    let malformed = |cause: &dyn std::fmt::Display| {
        Refusal::malformed_call(format!("in the part at byte {}, {cause}", part.offset))
    };
    let content = content.map_err(|error| malformed(&error))?;
    if *head.content_type != *b"application/http" {
        let media = MediaType::new(&head.content_type);
        if !media.is("application/http") && !media.is_absent() {
            let found = quote(media.essence());
            return Err(malformed(&format_args!(
                "the type is {found}, not `application/http`"
            )));
        }
    }
    let message = Message::parse(source, content).map_err(|error| malformed(&error))?;
    let (method, target) = message.request_line().map_err(|error| malformed(&error))?;
    message.check_body().map_err(|error| malformed(&error))?;
    Ok(Draft {
        method,
        target: source.slice_ref(target),
        headers: message.headers,
        body: Payload::new(message.body),
        ..Draft::default()
    })
}

#[inline(always)]
pub(super) fn put_answer(out: &mut Writer, answer: &Answer) {
    put_status_line(out, answer.status);
    put_headers(out, &answer.headers, Some(answer.body.len() as u64));
    out.payload(&answer.body);
}

/// Whether another part could be lost in the one that `call` was read from. Its request line would
/// have become body, or have made the head malformed.
#[inline]
pub(super) fn may_hide_part(call: &Result<Draft, Refusal>) -> bool {
    !call
        .as_ref()
        .is_ok_and(|draft| draft.body.is_empty() && !is_chunked(draft))
}

/// What follows the last chunk is not body.
fn is_chunked(draft: &Draft) -> bool {
    draft
        .headers
        .iter()
        .any(|(name, _)| name == http::header::TRANSFER_ENCODING)
}
