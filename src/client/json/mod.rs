//! What the client's two JSON formats share.

pub(super) mod facebook;
#[cfg(feature = "odata")]
pub(super) mod odata;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::{Call, Error};
use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::head::{header, trim};
use crate::wire::json::{children, read_headers};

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
    let (method, uri) = (call.request.method(), call.request.uri().to_string());
    out.put(r#""method":"#).json_string(method.as_str());
    out.put(",").json_string(url).put(":").json_string(&uri);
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
    index: usize,
    status: Option<&str>,
    headers: Option<&str>,
) -> Result<Response<Bytes>, Refusal> {
    let bad = |fault: &str| Refusal::malformed_batch(fault).in_call(index);
    let mut answer = Response::new(Bytes::new());
    let status = StatusCode::from_bytes(status.unwrap_or_default().as_bytes());
    *answer.status_mut() = status.map_err(|_| bad("`status` is not a status code"))?;
    let misshapen = |fault: &str| bad(&format!("`headers` {fault}"));
    read_headers(headers.unwrap_or("{}"), misshapen, |name, value| {
        let value = Bytes::copy_from_slice(trim(value.as_bytes()));
        let (name, value) = header(name.as_bytes(), value)?;
        let added = answer.headers_mut().try_append(name, value);
        added.map(drop).map_err(|_| bad("it has too many headers"))
    })?;
    Ok(answer)
}

fn bad_base64(index: usize) -> Refusal {
    Refusal::malformed_batch("the body is not base64").in_call(index)
}
