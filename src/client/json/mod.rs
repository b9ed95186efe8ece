//! The client's side of the two JSON formats.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};

use super::{Call, Error, Slot};
use crate::error::Refusal;
use crate::format::json_call::CallReader;
use crate::wire::head::is_framing;
use crate::wire::json::{children, string};
use crate::wire::media::JSON;
use crate::wire::{Writer, text};

fn as_text<'a>(index: usize, what: &str, bytes: &'a [u8]) -> Result<&'a str, Error> {
    std::str::from_utf8(bytes).map_err(|_| {
        Error::new(format!(
            "call {}: {what} is not UTF-8, which needs the multipart format",
            index + 1
        ))
    })
}

/// Starts a call's object with its method and URL.
fn open(out: &mut Writer, index: usize, call: &Call, url: &str) {
    out.put(if index == 0 { "{" } else { ",{" });
    out.put(r#""method":"#)
        .json_string(call.request.method().as_str());
    out.put(",")
        .json_string(url)
        .put(":")
        .json_string(&call.request.uri().to_string());
}

pub(super) fn write_json(calls: &[Call]) -> Result<(HeaderValue, Bytes), Error> {
    let mut out = Writer::default();
    out.put(r#"{"include_headers":true,"batch":["#);
    for (index, call) in calls.iter().enumerate() {
        open(&mut out, index, call, "relative_url");
        if let Some(id) = &call.id {
            out.put(r#","omit_response_on_success":false,"name":"#)
                .json_string(id);
        }
        out.put(r#","headers":["#);
        for (at, (name, value)) in call
            .request
            .headers()
            .iter()
            .filter(|(name, _)| !is_framing(name))
            .enumerate()
        {
            out.put(if at == 0 {
                r#"{"name":"#
            } else {
                r#",{"name":"#
            })
            .json_string(name.as_str());
            out.put(r#","value":"#)
                .json_string(as_text(index, "a header", value.as_bytes())?)
                .put("}");
        }
        out.put(r#"],"body":"#)
            .json_string(as_text(index, "the body", call.request.body())?)
            .put("}");
    }
    Ok((
        HeaderValue::from_static(JSON),
        out.put("]}").take().into_bytes(),
    ))
}

/// The values of an object's members of these names. A `null` counts as absent.
fn members<'a, const N: usize>(
    json: &'a str,
    names: [&str; N],
) -> Result<[Option<&'a str>; N], Refusal> {
    let mut values = [None; N];
    children(json, |key, value| {
        if let Some(at) = names.iter().position(|&name| Some(name) == key.as_deref()) {
            values[at] = Some(value).filter(|&value| value != "null");
        }
        Ok(())
    })?;
    Ok(values)
}

fn answer(
    source: &Bytes,
    index: usize,
    status: Option<&str>,
    headers: Option<&str>,
) -> Result<Response<Bytes>, Refusal> {
    let mut reader = CallReader::new(source, index);
    let mut answer = Response::new(Bytes::new());
    let status = StatusCode::from_bytes(status.unwrap_or_default().as_bytes());
    *answer.status_mut() = status.map_err(|_| reader.bad("status", "is not a status code"))?;
    headers.map_or(Ok(()), |json| reader.headers(json))?;
    answer.headers_mut().extend(reader.finish()?.headers);
    Ok(answer)
}

fn bad_base64(index: usize) -> Refusal {
    Refusal::malformed_batch("the body is not base64").in_call(index)
}

pub(super) fn read_json(source: &Bytes) -> Result<Vec<Slot>, Refusal> {
    let mut slots = Vec::new();
    children(text::as_str(source)?, |_, json| {
        let index = slots.len();
        let read = || {
            let [code, headers, body, encoding] =
                members(json, ["code", "headers", "body", "body_encoding"])?;
            // lemric's bodies are inline JSON.
            let body = body
                .map(|json| string(json).unwrap_or(json.into()))
                .unwrap_or_default();
            let body = match encoding {
                Some(_) => STANDARD.decode(&*body).map_err(|_| bad_base64(index))?,
                None => body.into_owned().into_bytes(),
            };
            Ok::<_, Refusal>(answer(source, index, code, headers)?.map(|_| body.into()))
        };
        slots.push((None, (json != "null").then(read).transpose()?));
        Ok(())
    })?;
    Ok(slots)
}

#[cfg(feature = "odata")]
pub(super) use odata::{read_odata, write_odata};

#[cfg(feature = "odata")]
mod odata;
