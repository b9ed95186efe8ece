//! Encodes the outcomes as `{"responses": [...]}`.

use std::ops::Range;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, response};

use crate::format::encode::reply;
use crate::format::odata::protocol::Stop;
use crate::format::odata::rules::Rules;
use crate::format::{Encode, Finishing, Reply, Slot};
use crate::model::Outcome;
use crate::wire::Writer;
use crate::wire::base64::Alphabet;
use crate::wire::json::odata::{COOKIES, ENCODING};
use crate::wire::json::{put_header_object, put_header_value, try_put_inline, try_put_text};
use crate::wire::media::{BINARY, JSON, MediaType};

const START: &str = r#"{"responses":["#;

pub(super) struct Encoder {
    rules: Rules,
    /// The groups that have not been written yet, in reverse order.
    groups: Vec<Group>,
    has_started: bool,
    stop: Stop,
}

struct Group {
    calls: Range<usize>,
    name: Bytes,
}

impl Encoder {
    pub(super) fn reply(
        rules: Rules,
        groups: &[Range<usize>],
        names: Vec<Bytes>,
        stops_at_error: bool,
    ) -> Reply {
        let groups = groups.iter().cloned().zip(names).rev();
        let encoder = Self {
            rules,
            groups: groups.map(|(calls, name)| Group { calls, name }).collect(),
            has_started: false,
            stop: Stop::new(stops_at_error),
        };
        reply(HeaderValue::from_static(JSON), encoder)
    }

    fn put_body(&self, out: &mut Writer, media: MediaType<'_>, body: &Bytes) {
        out.put(r#","body":"#);
        let is_json = media.is_json();
        let is_textual = is_json || media.is_text();
        let surprise = if body.is_empty() {
            out.put("null");
            None
        } else if is_json && try_put_inline(out, body) {
            None
        } else if is_textual && try_put_text(out, body) {
            is_json.then_some("text")
        } else {
            let alphabet = if self.rules.sdk_base64 {
                Alphabet::Standard
            } else {
                Alphabet::UrlSafe
            };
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
        if outcome.is_error() {
            self.stop.note_error(outcome.status());
        }
        let mut response = self.rules.errors.response(outcome);
        out.put(if self.has_started { "," } else { START });
        self.has_started = true;
        match slot.id {
            Some(id) => out.put(r#"{"id":""#).json_escaped(id).put("\""),
            None => out.put(r#"{"id":null"#),
        };
        if let Some(group) = self
            .groups
            .last()
            .filter(|group| group.calls.contains(&slot.index))
        {
            out.put(r#","atomicityGroup":""#)
                .json_escaped(&group.name)
                .put("\"");
        }
        self.groups
            .pop_if(|group| group.calls.end == slot.index + 1);
        let body = response.body.into_bytes();
        response.headers.remove(CONTENT_LENGTH);
        // Without a `Content-Type`, clients take a body for JSON. But if an empty body has one,
        // Graph's client invents a body.
        if body.is_empty() {
            response.headers.remove(CONTENT_TYPE);
        } else if !response.headers.contains_key(CONTENT_TYPE) {
            let binary = HeaderValue::from_static(BINARY);
            let _ = response.headers.try_insert(CONTENT_TYPE, binary);
        }
        out.put(r#","status":"#).put(response.status.as_str());
        put_header_object(out.put(r#","headers":"#), &response.headers);
        put_cookies(out, &response.headers);
        self.put_body(out, MediaType::of(&response.headers), &body);
        out.put("}");
    }

    fn finish<'a>(
        &'a mut self,
        head: &'a mut response::Parts,
        out: &'a mut Writer,
    ) -> Finishing<'a> {
        self.stop.put_status(self.rules, head);
        out.put(if self.has_started { "" } else { START }).put("]}");
        Box::pin(async {})
    }
}

/// Lists several cookies in an annotation, because they cannot be told apart once they are joined.
fn put_cookies(out: &mut Writer, headers: &HeaderMap) {
    let has_repeated_names = headers.len() > headers.keys_len();
    if !has_repeated_names || headers.get_all(SET_COOKIE).iter().count() < 2 {
        return;
    }
    out.put(",").json_string(COOKIES).put(":");
    for (at, cookie) in headers.get_all(SET_COOKIE).iter().enumerate() {
        put_header_value(out.put(if at == 0 { "[\"" } else { ",\"" }), cookie);
        out.put("\"");
    }
    out.put("]");
}
