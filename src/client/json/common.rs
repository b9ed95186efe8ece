//! What the client's two JSON formats share.

use bytes::Bytes;
use http::{Response, StatusCode};

use crate::client::call::OutgoingCall;
use crate::client::error::Error;
use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::base64::BodyEncoding;
use crate::wire::head::{header, trim};
use crate::wire::json::{children, read_headers};

pub(super) fn as_text<'a>(index: usize, what: &str, bytes: &'a [u8]) -> Result<&'a str, Error> {
    std::str::from_utf8(bytes).map_err(|_| {
        Error::new(format!(
            "call {}: {what} is not UTF-8, which needs the multipart format",
            index + 1
        ))
    })
}

/// Starts a call's object with its method and URL.
pub(super) fn open(out: &mut Writer, index: usize, call: &OutgoingCall, url: &str) {
    out.put(if index == 0 { "{" } else { ",{" });
    let method = call.request.method();
    out.put(r#""method":"#).json_string(method.as_str());
    out.put(",")
        .json_string(url)
        .put(":")
        .json_string(&call.target);
}

/// Writes the `field` that lists the ids which the call waits for, if there are any.
pub(super) fn put_parents(out: &mut Writer, call: &OutgoingCall, field: &str) {
    let Some((first, others)) = call.after.split_first() else {
        return;
    };
    out.put(",").json_string(field).put(":[").json_string(first);
    for id in others {
        out.put(",").json_string(id);
    }
    out.put("]");
}

/// Returns the values of an object's members with these names. A `null` counts as absent.
pub(super) fn members<'a, const N: usize>(
    json: &'a str,
    names: [&str; N],
) -> Result<[Option<&'a str>; N], Refusal> {
    Ok(members_or_null(json, names)?.map(not_null))
}

pub(super) fn not_null(value: Option<&str>) -> Option<&str> {
    value.filter(|&value| value != "null")
}

/// Like [`members`], but keeps a `null`.
pub(super) fn members_or_null<'a, const N: usize>(
    json: &'a str,
    names: [&str; N],
) -> Result<[Option<&'a str>; N], Refusal> {
    let mut values = [None; N];
    children(json, |key, value| {
        if let Some(at) = names.iter().position(|&name| Some(name) == key.as_deref()) {
            values[at] = Some(value);
        }
        Ok(())
    })?;
    Ok(values)
}

pub(super) fn response(
    index: usize,
    status: Option<&str>,
    headers: Option<&str>,
) -> Result<Response<Bytes>, Refusal> {
    let bad = |problem: &str| Refusal::malformed_batch(problem).in_call(index);
    let mut response = Response::new(Bytes::new());
    let status = StatusCode::from_bytes(status.unwrap_or_default().as_bytes());
    *response.status_mut() = status.map_err(|_| bad("`status` is not a status code"))?;
    let misshapen = |problem: &str| bad(&format!("`headers` {problem}"));
    read_headers(headers.unwrap_or("{}"), misshapen, |name, value| {
        let value = Bytes::copy_from_slice(trim(value.as_bytes()));
        let (name, value) = header(name.as_bytes(), value)?;
        let added = response.headers_mut().try_append(name, value);
        added.map(drop).map_err(|_| bad("it has too many headers"))
    })?;
    Ok(response)
}

pub(super) fn body_encoding(
    index: usize,
    json: Option<&str>,
) -> Result<Option<BodyEncoding>, Refusal> {
    let unknown = || Refusal::malformed_batch("the body's encoding is not known").in_call(index);
    json.map(|json| BodyEncoding::named(json).ok_or_else(unknown))
        .transpose()
}

pub(super) fn bad_base64(index: usize) -> Refusal {
    Refusal::malformed_batch("the body is not base64").in_call(index)
}

/// Returns whether all headers are text, and the body has a type that the server will not change.
#[cfg(any(feature = "axum", feature = "tokio"))]
pub(super) fn keeps_head(headers: &http::HeaderMap, body: &[u8]) -> bool {
    let media = crate::wire::media::MediaType::of(headers);
    let is_labelled = !media.is_absent() && crate::wire::text::charset(media).is_none();
    headers.values().all(|value| value.to_str().is_ok()) && (body.is_empty() || is_labelled)
}
