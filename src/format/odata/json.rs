//! OData's JSON form.

use std::ops::Range;

use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use bytes::Bytes;
use http::HeaderValue;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response;

use super::links::link;
use crate::body::Payload;
use crate::error::Refusal;
use crate::format::Finishing;
use crate::format::encode::reply;
use crate::format::json_call::CallReader;
use crate::format::{Encode, Reply, Slot};
use crate::model::{Outcome, Plan};
use crate::wire::json::odata::{ENCODING, decode_base64};
use crate::wire::json::{Fields, ListError, read_list};
use crate::wire::json::{put_header_object, try_put_inline};
use crate::wire::media::{BINARY, JSON, MediaType};
use crate::wire::{Writer, text};

const FIELDS: [&str; 9] = [
    "id",
    "method",
    "url",
    "headers",
    "body",
    "dependsOn",
    "depends_on",
    "atomicityGroup",
    "if",
];

pub(super) fn decode(body: &Bytes, graph: bool, plan: &mut Plan) -> Result<Reply, Refusal> {
    let source = text::to_utf8(body)?;
    let json = text::as_str(&source)?;
    let (mut groups, mut depends_on) = (Vec::new(), Vec::new());
    let read_call = |[
        id,
        method,
        url,
        headers,
        body,
        parents,
        parents_too,
        group,
        condition,
    ]: Fields<'_, 9>| {
        let index = plan.calls.next_index()?;
        let mut call = CallReader::new(&source, index);
        if condition.is_some() {
            return Err(call.bad("if", "is not supported"));
        }
        let id = call.word("id", id.ok_or_else(|| call.bad("id", "is missing"))?)?;
        call.method(method.ok_or_else(|| call.bad("method", "is missing"))?)?;
        call.target("url", url)?;
        headers.map_or(Ok(()), |json| call.headers(json))?;
        body.map_or(Ok(()), |json| read_body(&mut call, json))?;
        for json in [parents, parents_too].into_iter().flatten() {
            let names = call
                .words("dependsOn", json)?
                .into_iter()
                .map(|name| call.bytes(name));
            depends_on.push((index, names.collect()));
        }
        if let Some(json) = group {
            let name = call.bytes(call.word("atomicityGroup", json)?);
            match plan.flow.groups.last_mut() {
                Some(open) if open.end == index && groups.last() == Some(&name) => open.end += 1,
                _ => {
                    plan.flow.groups.push(index..index + 1);
                    groups.push(name);
                }
            }
        }
        plan.calls.push(Some(id.as_bytes()), call.finish());
        Ok(())
    };
    match read_list(json, "requests", FIELDS, read_call, |_, _| {}) {
        Ok(true) => {}
        Ok(false) => {
            return Err(Refusal::malformed_batch(
                "the batch has no `requests` array",
            ));
        }
        Err(ListError::Refused(refusal)) => return Err(refusal),
        Err(ListError::Syntax(error)) => {
            return Err(Refusal::malformed_batch(format!(
                "the batch cannot be read: {error}"
            )));
        }
    }
    link(plan, &groups, &depends_on, graph)?;
    let groups = plan.flow.groups.iter().cloned().zip(groups).rev().collect();
    Ok(reply(
        HeaderValue::from_static(JSON),
        Encoder { groups, graph },
    ))
}

fn read_body<'a>(call: &mut CallReader<'a>, json: &'a str) -> Result<(), Refusal> {
    if call.draft.media_type().is_absent() {
        call.draft
            .set_header(CONTENT_TYPE, HeaderValue::from_static(JSON));
    }
    let body = match call.draft.media_type() {
        media if media.is_json() => call.bytes(json.into()),
        media if media.is_text() => call.bytes(call.text("body", json)?),
        _ => decode_base64(&call.text("body", json)?).ok_or_else(|| {
            call.bad(
                "body",
                "must be base64, as its type is neither JSON nor text",
            )
        })?,
    };
    call.draft.body = Payload::new(body);
    Ok(())
}

struct Encoder {
    /// The groups that are still to come, the next one last.
    groups: Vec<(Range<usize>, Bytes)>,
    graph: bool,
}

impl Encoder {
    fn put_body(&self, out: &mut Writer, media: MediaType<'_>, body: &Bytes) {
        out.put(r#","body":"#);
        let is_textual = media.is_json() || media.is_text();
        let surprise = if body.is_empty() {
            out.put("null");
            None
        } else if media.is_json() && try_put_inline(out, body) {
            None
        } else if let (true, Ok(text)) = (is_textual, std::str::from_utf8(body)) {
            out.json_string(text);
            media.is_json().then_some("text")
        } else {
            let alphabet = if self.graph { &STANDARD } else { &URL_SAFE };
            out.put("\"").base64(alphabet, body).put("\"");
            is_textual.then_some("base64")
        };
        if let Some(encoding) = surprise {
            out.put(",").json_string(ENCODING);
            out.put(":").json_string(encoding);
        }
    }
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        let mut answer = outcome.into_answer();
        let first = slot.index == 0;
        out.put(if first { r#"{"responses":["# } else { "," });
        let id = String::from_utf8_lossy(slot.id.unwrap_or_default());
        out.put(r#"{"id":"#).json_string(&id);
        let group = self.groups.last();
        if let Some((_, name)) = group.filter(|(calls, _)| calls.contains(&slot.index)) {
            let name = String::from_utf8_lossy(name);
            out.put(r#","atomicityGroup":"#).json_string(&name);
        }
        self.groups.pop_if(|(group, _)| group.end == slot.index + 1);
        let body = answer.body.into_bytes();
        answer.headers.remove(CONTENT_LENGTH);
        // With no type, a client takes a body for JSON. With one, Graph's client makes up a body.
        if body.is_empty() {
            answer.headers.remove(CONTENT_TYPE);
        } else if !answer.headers.contains_key(CONTENT_TYPE) {
            let binary = HeaderValue::from_static(BINARY);
            let _ = answer.headers.try_insert(CONTENT_TYPE, binary);
        }
        out.put(r#","status":"#).put(answer.status.as_str());
        put_header_object(out.put(r#","headers":"#), &answer.headers);
        self.put_body(out, MediaType::of(&answer.headers), &body);
        out.put("}");
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            out.put("]}");
        })
    }
}
