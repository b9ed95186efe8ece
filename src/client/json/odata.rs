//! OData's JSON form.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Response};

use super::common::{
    as_text, bad_base64, body_encoding, keeps_head, members, members_or_null, not_null, open,
    put_parents, response,
};
use crate::client::call::{OutgoingCall, Slot};
use crate::client::error::Error;
use crate::error::Refusal;
use crate::wire::base64::{Alphabet, BodyEncoding, decode_base64};
use crate::wire::json::odata::{COOKIES, ENCODING, decode_sdk_base64};
use crate::wire::json::{children, is_valid, put_header_object, string, try_put_inline, word};
use crate::wire::media::{BINARY, MediaType};
use crate::wire::{Writer, text};

pub(in crate::client) fn write(calls: &[OutgoingCall], ids: &[String]) -> Result<Bytes, Error> {
    let mut out = Writer::default();
    out.put(r#"{"requests":["#);
    for (index, (call, id)) in calls.iter().zip(ids).enumerate() {
        let (mut headers, body) = (call.request.headers().clone(), call.request.body());
        headers.remove(CONTENT_LENGTH);
        headers
            .values()
            .try_for_each(|value| as_text(index, "a header", value.as_bytes()).map(drop))?;
        open(&mut out, index, call, "url");
        out.put(r#","id":"#).json_string(id);
        put_parents(&mut out, call, "dependsOn");
        if let Some(group) = &call.group {
            out.put(r#","atomicityGroup":"#).json_string(group);
        }
        if !body.is_empty() {
            let binary = HeaderValue::from_static(BINARY);
            let media = MediaType::new(headers.entry(CONTENT_TYPE).or_insert(binary).as_bytes());
            out.put(r#","body":"#);
            if looks_like_base64(body, media) {
                out.json_string(as_text(index, "the body", body)?);
                out.put(",").json_string(ENCODING).put(r#":"text""#);
            } else if media.is_json() {
                if !try_put_inline(&mut out, body) {
                    return Err(Error::new(format!(
                        "call {}: the body is not valid JSON, although its Content-Type says so",
                        index + 1
                    )));
                }
            } else if media.is_text() {
                out.json_string(as_text(index, "the body", body)?);
            } else {
                out.put("\"").base64(Alphabet::UrlSafe, body).put("\"");
            }
        }
        put_header_object(out.put(r#","headers":"#), &headers);
        out.put("}");
    }
    Ok(out.put("]}").take().into_bytes())
}

/// Returns whether an endpoint with Graph's rules would decode `body`, unless it is told not to.
fn looks_like_base64(body: &[u8], media: MediaType<'_>) -> bool {
    let text = std::str::from_utf8(body).ok();
    let written = match text {
        Some(json) if media.is_json() => string(json.trim()),
        Some(text) if media.is_text() => Some(text.into()),
        _ => None,
    };
    written.is_some_and(|text| decode_sdk_base64(&text, media).is_some())
}

pub(in crate::client) fn read(source: &Bytes, slots: &mut Vec<Slot>) -> Result<(), Refusal> {
    let [responses] = members(text::as_str(source)?, ["responses"])?;
    let responses = responses.ok_or_else(|| Refusal::malformed_batch("it has no `responses`"))?;
    children(responses, |_, json| {
        let fields = members_or_null(json, ["id", "status", "headers", "body", ENCODING, COOKIES]);
        let id = fields.as_ref().ok().and_then(|[id, ..]| word((*id)?));
        let response = fields.and_then(|fields| read_response(source, slots.len(), fields));
        slots.push(Slot {
            id: id.map(Into::into),
            response: response.map(Some),
        });
        Ok(())
    })
}

fn read_response(
    source: &Bytes,
    index: usize,
    [_, status, headers, body, encoding, cookies]: [Option<&str>; 6],
) -> Result<Response<Bytes>, Refusal> {
    let mut response = response(index, status, not_null(headers))?;
    if let Some(cookies) = not_null(cookies) {
        let separate = self::response(
            index,
            status,
            Some(&format!(r#"{{"set-cookie":{cookies}}}"#)),
        )?;
        response
            .headers_mut()
            .extend(separate.into_parts().0.headers);
    }
    let media = MediaType::of(response.headers());
    // `null` also means that there is no body, but such a response has no type.
    let may_be_null = media.is_json() && !matches!(response.status().as_u16(), 204 | 304);
    let body = if may_be_null { body } else { not_null(body) };
    let encoding = body_encoding(index, not_null(encoding))?;
    let is_inline = encoding.is_none() && (media.is_json() || media.is_absent());
    let is_text = encoding.map_or(media.is_text(), |encoding| encoding == BodyEncoding::Text);
    let text = if is_inline {
        None
    } else {
        body.and_then(string)
    };
    let body = match text {
        None => source.slice_ref(body.unwrap_or_default().as_bytes()),
        Some(text) if is_text => text.into_owned().into(),
        Some(text) => decode_base64(&text).ok_or_else(|| bad_base64(index))?,
    };
    Ok(response.map(|_| body))
}

/// Returns whether the format carries a request unchanged. It would join repeated headers, drop
/// whitespace around JSON, and take `null` for no body.
pub(in crate::client) fn keeps(headers: &HeaderMap, body: &[u8]) -> bool {
    let media = MediaType::of(headers);
    let is_kept = if media.is_json() {
        is_valid(body) && body.trim_ascii() == body && body != b"null"
    } else {
        !media.is_text() || std::str::from_utf8(body).is_ok()
    };
    keeps_head(headers, body) && headers.len() == headers.keys_len() && (body.is_empty() || is_kept)
}
