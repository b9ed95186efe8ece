//! OData's multipart form.

use std::ops::Range;

use bytes::Bytes;
use http::response;
use http::{HeaderName, HeaderValue, StatusCode};

use super::links::link;
use crate::error::Refusal;
use crate::format::Finishing;
use crate::format::encode::reply;
use crate::format::http_part::{put_answer, read_call};
use crate::format::{Encode, Head, Reply, Slot};
use crate::model::{Answer, Order, Outcome, Plan};
use crate::wire::Writer;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::message::put_part_head;
use crate::wire::mime::{Boundary, PartHead, Parts};
use crate::wire::prefer::{CONTINUE_ON_ERROR, prefers};

const CONTENT_ID: HeaderName = HeaderName::from_static("content-id");

pub(super) fn decode(
    head: Head<'_>,
    body: &Bytes,
    graph: bool,
    plan: &mut Plan,
) -> Result<Reply, Refusal> {
    read_parts(body, Parts::new(head.media_type(), body)?, false, plan)?;
    link(plan, &[], &[], graph)?;
    let version = head.headers.get("odata-version");
    let is_v4 = version.is_some_and(|version| version.as_bytes().starts_with(b"4."));
    let is_on = |value: &[u8]| !value.eq_ignore_ascii_case(b"false") && value != b"\"false\"";
    let continues =
        (CONTINUE_ON_ERROR.into_iter()).find(|name| prefers(head.headers, name).is_some_and(is_on));
    plan.flow.order = if is_v4 && continues.is_none() {
        Order::UntilError
    } else {
        Order::Sequential
    };
    let sets = plan
        .flow
        .groups
        .iter()
        .rev()
        .map(|set| Ok((set.clone(), Boundary::random("changesetresponse_")?)));
    let encoder = Encoder {
        boundary: Boundary::random("batchresponse_")?,
        sets: sets.collect::<Result<_, Refusal>>()?,
        held: Vec::new(),
        until_error: plan.flow.order == Order::UntilError,
        stopped: false,
    };
    let mut reply = reply(encoder.boundary.content_type(MIXED), encoder);
    if let Some(name) = continues {
        reply
            .headers_mut()
            .insert("preference-applied", HeaderValue::from_static(name));
    }
    Ok(reply)
}

fn read_parts(
    source: &Bytes,
    mut parts: Parts<'_>,
    in_set: bool,
    plan: &mut Plan,
) -> Result<(), Refusal> {
    while let Some(mut part) = parts.next()? {
        let index = plan.calls.next_index()?;
        let mut head = PartHead::default();
        let content = part.open(&mut head);
        let media = MediaType::new(&head.content_type);
        if let (true, Ok(content)) = (media.is_multipart(), &content) {
            let bad = |fault: &str| {
                Refusal::malformed_batch(format!("a change set {fault}")).in_call(index)
            };
            if in_set {
                return Err(bad("cannot hold another"));
            }
            read_parts(source, Parts::new(media, content.bytes())?, true, plan)?;
            if plan.calls.len() == index {
                return Err(bad("is empty"));
            }
            plan.flow.groups.push(index..plan.calls.len());
            continue;
        }
        part.count_from(source);
        let call = read_call(source, part, &head, content);
        // Version 2 clients put the id among the request's headers.
        let inner = || {
            let id = call.as_ref().ok()?.header(&CONTENT_ID)?;
            Some(id.as_bytes().to_vec().into())
        };
        let id = head.id.or_else(inner);
        plan.calls
            .push(id.as_deref().filter(|id| !id.is_empty()), call);
    }
    Ok(())
}

struct Encoder {
    boundary: Boundary,
    /// The change sets that are still to come, the next one last.
    sets: Vec<(Range<usize>, Boundary)>,
    /// The ids and outcomes of the current change set.
    held: Vec<(Option<Vec<u8>>, Outcome)>,
    until_error: bool,
    stopped: bool,
}

fn put_part(out: &mut Writer, boundary: &mut Boundary, id: Option<&[u8]>, answer: &Answer) {
    const ENCODING: &str = "Content-Transfer-Encoding: binary\r\n";
    boundary.open_part(out);
    put_part_head(out, ENCODING, id.map(|id| [b"", id]));
    put_answer(out, answer);
}

impl Encoder {
    /// Writes the change set that is held: all its answers, or the one that made it fail.
    fn put_set(&mut self, out: &mut Writer, mut inner: Boundary) {
        let mut held = std::mem::take(&mut self.held);
        let outcomes = || held.iter().map(|(_, outcome)| outcome);
        let stays = outcomes().filter(|outcome| outcome.took_effect()).count();
        if outcomes().all(Outcome::is_success) {
            self.boundary.open_part(out);
            let media = inner.content_type(MIXED);
            out.put("Content-Type: ").put(media).put("\r\n\r\n");
            for (id, outcome) in held {
                put_part(out, &mut inner, id.as_deref(), &outcome.into_answer());
            }
            return inner.close(out);
        }
        let cause = outcomes().position(|outcome| match outcome {
            Outcome::Unanswered(refusal) => refusal.status() != StatusCode::FAILED_DEPENDENCY,
            outcome => !outcome.is_success(),
        });
        let (id, cause) = held.swap_remove(cause.unwrap_or(0));
        let mut answer = cause.into_answer();
        // One error part says that nothing was done, so say when that is not so.
        if stays > 0 {
            let _ = (answer.headers).try_insert("calls-not-rolled-back", stays.into());
        }
        put_part(out, &mut self.boundary, id.as_deref(), &answer);
        self.stopped = self.until_error;
    }
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        if self.stopped {
            return;
        }
        if !matches!(self.sets.last(), Some((set, _)) if set.contains(&slot.index)) {
            self.stopped = self.until_error && outcome.is_error();
            return put_part(out, &mut self.boundary, slot.id, &outcome.into_answer());
        }
        self.held.push((slot.id.map(<[u8]>::to_vec), outcome));
        if let Some((_, inner)) = self.sets.pop_if(|(set, _)| set.end == slot.index + 1) {
            self.put_set(out, inner);
        }
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            self.boundary.close(out);
            out.put("\r\n");
        })
    }
}
