//! The array of results.

use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::response;

use crate::error::BoxError;
use crate::format::Finishing;
use crate::format::{Encode, Slot};
use crate::format::{EncodeBody, EncodeLong};
use crate::model::{Answer, Outcome};
use crate::wire::Writer;
use crate::wire::head::is_hop_by_hop;
use crate::wire::json::{put_header_name, put_header_object, put_header_value, try_put_inline};
use crate::wire::media::MediaType;

const BASE64_END: &str = r#"","body_encoding":"base64"}"#;

#[derive(Debug)]
pub(super) struct Encoder {
    pub(super) headers: bool,
    pub(super) lemric: bool,
    /// Whether each call's successful answer is left out. It may end early.
    pub(super) omitted: Vec<bool>,
}

/// The result array with its defaults, for other formats to answer with.
#[cfg(feature = "amazon")]
pub(crate) fn plain_reply() -> crate::format::Reply {
    let encoder = Encoder {
        headers: true,
        lemric: false,
        omitted: Vec::new(),
    };
    crate::format::encode::reply(
        http::HeaderValue::from_static(crate::wire::media::JSON),
        encoder,
    )
}

impl Encoder {
    /// Writes a result up to its body's value, or `null`. Returns whether a body follows.
    #[inline]
    fn begin(&self, slot: Slot<'_>, answer: Option<&Answer>, out: &mut Writer) -> bool {
        out.put(if slot.index == 0 { b"[" } else { b"," });
        let omitted = self.omitted.get(slot.index) == Some(&true);
        let Some(answer) = answer.filter(|answer| !(omitted && answer.status.is_success())) else {
            out.put("null");
            return false;
        };
        out.put(r#"{"code":"#).put(answer.status.as_str());
        if self.headers && self.lemric {
            put_header_object(out.put(r#","headers":"#), &answer.headers);
        } else if self.headers {
            out.put(r#","headers":["#);
            let headers = answer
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
        if let Outcome::Unanswered(_) = outcome {
            self.begin(slot, None, out);
            return;
        }
        let answer = outcome.into_answer();
        if !self.begin(slot, Some(&answer), out) {
            return;
        }
        let body = answer.body.into_bytes();
        if self.lemric && MediaType::of(&answer.headers).is_json() && try_put_inline(out, &body) {
            out.put("}");
        } else if let Ok(text) = std::str::from_utf8(&body) {
            out.json_string(text).put("}");
        } else {
            out.put("\"").base64(&STANDARD, &body);
            out.put(BASE64_END);
        }
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            out.put("]");
        })
    }

    fn streams(&self) -> bool {
        true
    }

    fn long_bodies(&mut self) -> Option<&mut dyn EncodeLong> {
        // An inline body has to be checked whole.
        if self.lemric { None } else { Some(self) }
    }
}

impl EncodeLong for Encoder {
    fn open(
        &mut self,
        slot: Slot<'_>,
        answer: &Answer,
        _: Option<u64>,
        out: &mut Writer,
    ) -> Box<dyn EncodeBody> {
        let media = MediaType::of(&answer.headers);
        let is_text = (media.is_text() || media.is_json() || media.is_xml())
            && whole_characters(&answer.body.to_bytes()).is_some();
        let encoding = if self.begin(slot, Some(answer), out) {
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
            carried: Vec::new(),
        })
    }
}

struct LongBody {
    encoding: Encoding,
    /// The start of a character, or of three bytes for base64, that the last piece ended in.
    carried: Vec<u8>,
}

enum Encoding {
    Text,
    Base64,
    Omitted,
}

const NOT_UTF8: &str = "a long text body turned out not to be UTF-8";

impl EncodeBody for LongBody {
    fn piece(&mut self, piece: Bytes, out: &mut Writer) -> Result<(), BoxError> {
        for run in piece.chunks(64 * 1024) {
            self.carried.extend_from_slice(run);
            let written = match self.encoding {
                Encoding::Text => {
                    let text = whole_characters(&self.carried).ok_or(NOT_UTF8)?;
                    out.json_escaped(text);
                    text.len()
                }
                Encoding::Base64 => {
                    let whole = self.carried.len() / 3 * 3;
                    out.base64(&STANDARD, &self.carried[..whole]);
                    whole
                }
                Encoding::Omitted => self.carried.len(),
            };
            self.carried.drain(..written);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Writer) -> Result<(), BoxError> {
        match self.encoding {
            Encoding::Text if !self.carried.is_empty() => return Err(NOT_UTF8.into()),
            Encoding::Text => out.put("\"}"),
            Encoding::Base64 => {
                out.base64(&STANDARD, &self.carried);
                out.put(BASE64_END)
            }
            Encoding::Omitted => out,
        };
        Ok(())
    }
}

/// The text in `bytes`, which may end within a character. `None` if it is not UTF-8.
fn whole_characters(bytes: &[u8]) -> Option<&str> {
    match std::str::from_utf8(bytes) {
        Err(error) if error.error_len().is_none() => {
            std::str::from_utf8(&bytes[..error.valid_up_to()]).ok()
        }
        whole => whole.ok(),
    }
}
