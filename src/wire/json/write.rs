//! The parts of an answer that is written as a JSON object.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::value::RawValue;

use crate::wire::Writer;
use crate::wire::head::{is_hop_by_hop, put_name};

/// A header name has no character that needs an escape.
#[inline]
pub(crate) fn put_header_name(out: &mut Writer, name: &HeaderName) {
    put_name(out.put("\""), name);
    out.put("\"");
}

/// Writes a value without its quotes. One that is not UTF-8 is read as Latin-1, as HTTP once said.
#[inline]
pub(crate) fn put_header_value(out: &mut Writer, value: &HeaderValue) {
    match std::str::from_utf8(value.as_bytes()) {
        Ok(text) => out.json_escaped(text),
        Err(_) => out.json_escaped(&String::from_iter(
            value.as_bytes().iter().map(|&b| char::from(b)),
        )),
    };
}

/// Writes headers as an object, with a repeated header's values joined by commas.
pub(crate) fn put_header_object(out: &mut Writer, headers: &HeaderMap) {
    out.put("{");
    let names = headers.keys().filter(|name| !is_hop_by_hop(name));
    for (at, name) in names.enumerate() {
        put_header_name(out.put(if at == 0 { "" } else { "," }), name);
        for (at, value) in headers.get_all(name).iter().enumerate() {
            put_header_value(out.put(if at == 0 { ":\"" } else { ", " }), value);
        }
        out.put("\"");
    }
    out.put("}");
}

/// Writes `body` as it is, if it is one valid JSON value.
pub(crate) fn try_put_inline(out: &mut Writer, body: &Bytes) -> bool {
    let valid = serde_json::from_slice::<&RawValue>(body).is_ok();
    if valid {
        out.piece(body);
    }
    valid
}
