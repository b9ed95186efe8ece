//! The format of Facebook and lemric.

use bytes::Bytes;
use http::HeaderMap;

use super::common::{as_text, bad_base64, body_encoding, members, open, put_parents, response};
use crate::client::call::{OutgoingCall, Slot};
use crate::client::error::Error;
use crate::error::Refusal;
use crate::wire::base64::{BodyEncoding, decode_base64};
use crate::wire::head::is_framing;
use crate::wire::isolation::is_isolation;
use crate::wire::json::{children, string};
use crate::wire::{Writer, text};

pub(in crate::client) fn write(
    calls: &[OutgoingCall],
    envelope: &HeaderMap,
) -> Result<Bytes, Error> {
    let mut out = Writer::default();
    out.put(r#"{"include_headers":true,"#);
    if envelope.keys().any(is_isolation) {
        out.put(r#""atomic":true,"#);
    }
    out.put(r#""batch":["#);
    for (index, call) in calls.iter().enumerate() {
        open(&mut out, index, call, "relative_url");
        if let Some(id) = &call.id {
            out.put(r#","omit_response_on_success":false"#);
            out.put(r#","name":"#).json_string(id);
        }
        match &call.after[..] {
            // Facebook itself takes only one name.
            [id] => _ = out.put(r#","depends_on":"#).json_string(id),
            _ => put_parents(&mut out, call, "depends_on"),
        }
        out.put(r#","headers":["#);
        let headers = call.request.headers().iter();
        for (at, (name, value)) in headers.filter(|(name, _)| !is_framing(name)).enumerate() {
            let value = as_text(index, "a header", value.as_bytes())?;
            out.put(if at == 0 { "" } else { "," });
            out.put(r#"{"name":"#).json_string(name.as_str());
            out.put(r#","value":"#).json_string(value).put("}");
        }
        let body = as_text(index, "the body", call.request.body())?;
        out.put(r#"],"body":"#).json_string(body).put("}");
    }
    Ok(out.put("]}").take().into_bytes())
}

pub(in crate::client) fn read(source: &Bytes, slots: &mut Vec<Slot>) -> Result<(), Refusal> {
    let list = text::as_str(source)?;
    if !list.trim_start().starts_with('[') {
        return Err(Refusal::malformed_batch("it is not an array"));
    }
    children(list, |_, json| {
        let index = slots.len();
        let read = || {
            let [code, headers, body, encoding] =
                members(json, ["code", "headers", "body", "body_encoding"])?;
            // lemric's bodies are inline JSON.
            let body = body
                .map(|json| string(json).unwrap_or(json.into()))
                .unwrap_or_default();
            let body = match body_encoding(index, encoding)? {
                Some(BodyEncoding::Base64) => {
                    decode_base64(&body).ok_or_else(|| bad_base64(index))?
                }
                _ => body.into_owned().into(),
            };
            Ok::<_, Refusal>(response(index, code, headers)?.map(|_| body))
        };
        let response = (json != "null").then(read).transpose();
        slots.push(Slot { id: None, response });
        Ok(())
    })
}

#[cfg(any(feature = "axum", feature = "tokio"))]
pub(in crate::client) fn keeps(headers: &HeaderMap, body: &[u8]) -> bool {
    super::common::keeps_head(headers, body) && std::str::from_utf8(body).is_ok()
}
