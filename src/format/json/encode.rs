//! Encodes the array of results.

use bytes::Bytes;
use http::{HeaderValue, response};

use super::Rules;
use super::links::Omitted;
use crate::body::Payload;
use crate::error::BoxError;
use crate::format::encode::{Reply, reply};
use crate::format::{Encode, EncodeBody, EncodeLong, Finishing, Slot};
use crate::model::{BufferedResponse, Outcome};
use crate::wire::Writer;
use crate::wire::base64::Alphabet;
use crate::wire::head::is_hop_by_hop;
use crate::wire::json::{
    put_escaped, put_header_name, put_header_object, put_header_value, try_put_inline, try_put_text,
};
use crate::wire::media::{JSON, MediaType};

const BASE64_END: &str = r#"","body_encoding":"base64"}"#;

#[derive(Debug)]
pub(crate) struct Encoder {
    rules: Rules,
    headers: bool,
    omitted: Omitted,
    /// Whether the slot of a call that was skipped or timed out is `null`.
    has_null_failures: bool,
}

impl Encoder {
    pub(crate) fn reply(rules: Rules, headers: bool, omitted: Omitted) -> Reply {
        reply(
            HeaderValue::from_static(JSON),
            Self {
                rules,
                headers,
                omitted,
                has_null_failures: true,
            },
        )
    }

    /// Writes a result up to its body's value, or `null`. Returns whether a body follows.
    #[inline]
    fn begin(&self, slot: Slot<'_>, response: Option<&BufferedResponse>, out: &mut Writer) -> bool {
        out.put(if slot.index == 0 { b"[" } else { b"," });
        let omitted = self.omitted.contains(slot.index);
        let Some(response) = response.filter(|response| !(omitted && response.status.is_success()))
        else {
            out.put("null");
            return false;
        };
        out.put(r#"{"code":"#).put(response.status.as_str());
        if self.headers && self.rules.header_object {
            put_header_object(out.put(r#","headers":"#), &response.headers);
        } else if self.headers {
            out.put(r#","headers":["#);
            let headers = response
                .headers
                .iter()
                .filter(|(name, _)| !is_hop_by_hop(name));
            for (at, (name, value)) in headers.enumerate() {
                out.put(if at == 0 { "" } else { "," });
                put_header_name(out.put(r#"{"name":"#), name);
                put_header_value(out.put(r#","value":""#), value);
                out.put(r#""}"#);
            }
            out.put("]");
        }
        out.put(r#","body":"#);
        true
    }
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        if matches!(outcome, Outcome::Interrupted(_)) && self.has_null_failures {
            self.begin(slot, None, out);
            return;
        }
        let response = outcome.into_buffered();
        if !self.begin(slot, Some(&response), out) {
            return;
        }
        let body = response.body.into_bytes();
        let may_inline = self.rules.inline_json && MediaType::of(&response.headers).is_json();
        if (may_inline && try_put_inline(out, &body)) || try_put_text(out, &body) {
            out.put("}");
        } else {
            out.put("\"").base64(Alphabet::Standard, &body);
            out.put(BASE64_END);
        }
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            out.put("]");
        })
    }

    fn show_every_failure(&mut self) {
        self.has_null_failures = false;
    }

    fn streams(&self) -> bool {
        true
    }

    fn long_bodies(&mut self) -> Option<&mut dyn EncodeLong> {
        // An inline body has to be validated as a whole, so it cannot be streamed.
        if self.rules.inline_json {
            None
        } else {
            Some(self)
        }
    }
}

impl EncodeLong for Encoder {
    fn open(
        &mut self,
        slot: Slot<'_>,
        response: &BufferedResponse,
        _: Option<u64>,
        out: &mut Writer,
    ) -> Box<dyn EncodeBody> {
        let media = MediaType::of(&response.headers);
        let is_text = (media.is_text() || media.is_json() || media.is_xml())
            && whole_characters(&first_bytes(&response.body)).is_some();
        let encoding = if self.begin(slot, Some(response), out) {
            out.put("\"");
            if is_text {
                Encoding::Text
            } else {
                Encoding::Base64
            }
        } else {
            Encoding::Omitted
        };
        Box::new(LongBody {
            encoding,
            carried: Bytes::new(),
        })
    }
}

struct LongBody {
    encoding: Encoding,
    /// The end of the last piece, if that was an incomplete character or an incomplete base64
    /// group.
    carried: Bytes,
}

enum Encoding {
    Text,
    Base64,
    Omitted,
}

const NOT_UTF8: &str = "a long body is not UTF-8, but its start has already been sent as text";

impl EncodeBody for LongBody {
    fn piece(&mut self, mut piece: Bytes, out: &mut Writer) -> Result<(), BoxError> {
        if !self.carried.is_empty() {
            piece = [&self.carried[..], &piece].concat().into();
        }
        let whole = match self.encoding {
            Encoding::Text => whole_characters(&piece).ok_or(NOT_UTF8)?.len(),
            Encoding::Base64 => piece.len() / 3 * 3,
            Encoding::Omitted => return Ok(()),
        };
        self.carried = Bytes::copy_from_slice(&piece.split_off(whole));
        match self.encoding {
            Encoding::Text => put_escaped(out, &piece),
            _ => out.base64(Alphabet::Standard, &piece),
        };
        Ok(())
    }

    fn finish(&mut self, out: &mut Writer) -> Result<(), BoxError> {
        match self.encoding {
            Encoding::Text if !self.carried.is_empty() => return Err(NOT_UTF8.into()),
            Encoding::Text => out.put("\"}"),
            Encoding::Base64 => out
                .base64(Alphabet::Standard, &self.carried)
                .put(BASE64_END),
            Encoding::Omitted => out,
        };
        Ok(())
    }
}

/// Returns enough of the start of a body to tell text from other bytes.
fn first_bytes(body: &Payload) -> Vec<u8> {
    const ENOUGH: usize = 512 * 1024;
    let mut start = Vec::new();
    for piece in body.clone().into_pieces() {
        if start.len() == ENOUGH {
            break;
        }
        start.extend_from_slice(&piece[..piece.len().min(ENOUGH - start.len())]);
    }
    start
}

/// Returns the complete characters in `bytes`, which may end within one, or `None` if it is not
/// UTF-8.
fn whole_characters(bytes: &[u8]) -> Option<&str> {
    match std::str::from_utf8(bytes) {
        Err(error) if error.error_len().is_none() => {
            std::str::from_utf8(&bytes[..error.valid_up_to()]).ok()
        }
        whole => whole.ok(),
    }
}
