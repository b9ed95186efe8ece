//! Writes the parts of a response that is encoded as a JSON object.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::walk::is_valid;
use crate::wire::Writer;
use crate::wire::head::{is_hop_by_hop, put_name};
use crate::wire::writer::Escape;

/// Writes a header name, which never needs escaping.
#[inline]
pub(crate) fn put_header_name(out: &mut Writer, name: &HeaderName) {
    put_name(out.put("\""), name);
    out.put("\"");
}

/// Writes a header value without quotes. A value that is not UTF-8 is read as Latin-1, which HTTP
/// originally specified.
#[inline]
pub(crate) fn put_header_value(out: &mut Writer, value: &HeaderValue) {
    let value = value.as_bytes();
    if value.is_ascii() || std::str::from_utf8(value).is_ok() {
        out.json_escaped(value);
    } else {
        let text: String = value.iter().copied().map(char::from).collect();
        out.json_escaped(text.as_bytes());
    }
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

/// Writes `body` unchanged, if it is one valid JSON value.
pub(crate) fn try_put_inline(out: &mut Writer, body: &Bytes) -> bool {
    let valid = is_valid(body);
    if valid {
        out.piece(body);
    }
    valid
}

/// Writes `body` as a JSON string, if it is UTF-8.
pub(crate) fn try_put_text(out: &mut Writer, body: &Bytes) -> bool {
    let is_text = std::str::from_utf8(body).is_ok();
    if is_text {
        put_escaped(out.put("\""), body).put("\"");
    }
    is_text
}

/// Writes `text`, which must be UTF-8, as the content of a JSON string.
pub(crate) fn put_escaped<'w>(out: &'w mut Writer, text: &Bytes) -> &'w mut Writer {
    // Only the escapes of rare control characters make a short text more than twice as long.
    let is_rare = |byte: u8| (byte < b' ') & (byte != b'\n') & (byte != b'\r') & (byte != b'\t');
    if text.len() < 16 * 1024 && !text.iter().fold(false, |any, &byte| any | is_rare(byte)) {
        return out.json_escaped(text);
    }
    out.escaped::<InString>(text, escaped_len(text))
}

struct InString;

impl Escape for InString {
    fn put(out: &mut Writer, run: &[u8]) {
        out.json_escaped(run);
    }
}

fn escaped_len(text: &[u8]) -> usize {
    let added = |byte: u8| {
        let is_short = matches!(byte, b'"' | b'\\' | b'\n' | b'\r' | b'\t');
        if is_short {
            1
        } else {
            u8::from(byte < b' ') * 5
        }
    };
    // The sum of each chunk fits in a byte, which lets this compile to vector instructions.
    let runs = text
        .chunks(32)
        .map(|run| run.iter().fold(0, |sum, &byte| sum + added(byte)));
    text.len() + runs.map(usize::from).sum::<usize>()
}
