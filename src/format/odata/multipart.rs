//! OData's multipart form.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode};

use super::links::link;
use crate::call::{Order, Outcome, Plan, prefers};
use crate::error::Refusal;
use crate::format::codec::reply;
use crate::format::http_part::{put_answer, read_call};
use crate::format::{Encode, Head, Reply, Slot};
use crate::wire::Writer;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::message::put_part_head;
use crate::wire::mime::{Boundary, PartHead, Parts};

const CONTENT_ID: HeaderName = HeaderName::from_static("content-id");

pub(super) fn decode(
    head: Head<'_>,
    body: &Bytes,
    graph: bool,
    plan: &mut Plan,
) -> Result<Reply, Refusal> {
    read_parts(body, Parts::new(head.media_type(), body)?, false, plan)?;
    link(plan, &[], &[], graph)?;
    let is_v4 = head
        .headers
        .get("odata-version")
        .is_some_and(|version| version.as_bytes().starts_with(b"4."));
    let continues = ["continue-on-error", "odata.continue-on-error"]
        .into_iter()
        .find(|name| {
            prefers(head.headers, name)
                .is_some_and(|value| !value.eq_ignore_ascii_case(b"false") && value != b"\"false\"")
        });
    plan.order = if is_v4 && continues.is_none() {
        Order::UntilError
    } else {
        Order::Sequential
    };
    let sets = plan
        .groups
        .iter()
        .rev()
        .map(|set| Ok((set.clone(), Boundary::random("changesetresponse_")?)));
    let encoder = Encoder {
        boundary: Boundary::random("batchresponse_")?,
        sets: sets.collect::<Result<_, Refusal>>()?,
        held: Vec::new(),
        until_error: plan.order == Order::UntilError,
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
        let index = plan.next_index()?;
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
            plan.groups.push(index..plan.calls.len());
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
        plan.push(id.as_deref().filter(|id| !id.is_empty()), call);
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

fn put_part(out: &mut Writer, boundary: &mut Boundary, id: Option<&[u8]>, outcome: Outcome) {
    boundary.open_part(out);
    put_part_head(
        out,
        "Content-Transfer-Encoding: binary\r\n",
        id.map(|id| [b"", id]),
    );
    put_answer(out, &outcome.into_answer());
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        if self.stopped {
            return;
        }
        if !self
            .sets
            .last()
            .is_some_and(|(set, _)| set.contains(&slot.index))
        {
            self.stopped = self.until_error && outcome.is_error();
            return put_part(out, &mut self.boundary, slot.id, outcome);
        }
        self.held.push((slot.id.map(<[u8]>::to_vec), outcome));
        let Some((_, mut inner)) = self.sets.pop_if(|(set, _)| set.end == slot.index + 1) else {
            return;
        };
        let mut held = std::mem::take(&mut self.held);
        let stays = held
            .iter()
            .filter(|(_, outcome)| outcome.is_success())
            .count();
        if stays == held.len() {
            self.boundary.open_part(out);
            out.put("Content-Type: ")
                .put(inner.content_type(MIXED))
                .put("\r\n\r\n");
            held.into_iter()
                .for_each(|(id, outcome)| put_part(out, &mut inner, id.as_deref(), outcome));
            return inner.close(out);
        }
        let is_cause = |outcome: &Outcome| match outcome {
            Outcome::Unanswered(refusal) => refusal.status() != StatusCode::FAILED_DEPENDENCY,
            outcome => !outcome.is_success(),
        };
        let (id, cause) = held.swap_remove(
            held.iter()
                .position(|(_, outcome)| is_cause(outcome))
                .unwrap_or(0),
        );
        let mut answer = cause.into_answer();
        // One error part says that nothing was done, so say when that is not so.
        if stays > 0 {
            let _ = answer
                .headers
                .try_insert("calls-not-rolled-back", stays.into());
        }
        put_part(
            out,
            &mut self.boundary,
            id.as_deref(),
            Outcome::Answered(answer),
        );
        self.stopped = self.until_error;
    }

    fn finish(&mut self, out: &mut Writer) {
        self.boundary.close(out);
        out.put("\r\n");
    }
}
