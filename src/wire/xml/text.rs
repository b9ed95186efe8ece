//! XML's encodings, characters and names.

use bytes::Bytes;
use encoding_rs::Encoding;
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::media::MediaType;
use crate::wire::text::{self, is_xml_char};
use crate::wire::writer::Escape;

/// Converts a document to UTF-8. Its encoding is named by its byte-order mark, its `media` type or
/// its declaration, in that order of precedence. Many clients label everything as UTF-8, so the
/// declaration overrides that label. Fails with 413 if the result would be longer than `room`
/// bytes.
pub(crate) fn to_utf8(
    document: &Bytes,
    media: MediaType<'_>,
    room: usize,
) -> Result<Bytes, Refusal> {
    let declared = || {
        let start = String::from_utf8_lossy(&document[..document.len().min(256)]);
        let Ok(Event::Decl(declaration)) = Reader::from_str(&start).read_event() else {
            return None;
        };
        Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())
    };
    let may_declare = document.starts_with(b"<?xml") && text::charset(media).is_none();
    match may_declare.then(declared).flatten() {
        Some(encoding) => text::from_encoding(document, encoding, room),
        None => text::to_utf8_within(document, media, room),
    }
}

/// Writes `text` for an element or an attribute. A character that XML forbids becomes U+FFFD.
pub(crate) fn put_text<'w>(out: &'w mut Writer, text: &str) -> &'w mut Writer {
    InElement::put(
        out,
        text.replace(|c| !is_xml_char(c), "\u{fffd}").as_bytes(),
    );
    out
}

/// Writes `body` as an element's text, if XML can hold it.
pub(crate) fn try_put_body(out: &mut Writer, body: &Bytes) -> bool {
    let is_text = std::str::from_utf8(body).is_ok_and(|text| find_forbidden(text).is_none());
    if is_text {
        let added = |&byte: &u8| ADDED[usize::from(byte)];
        let len = body.len() + body.iter().map(added).map(usize::from).sum::<usize>();
        out.escaped::<InElement>(body, len);
    }
    is_text
}

const fn entity(byte: u8) -> Option<&'static str> {
    match byte {
        b'<' => Some("&lt;"),
        b'>' => Some("&gt;"),
        b'&' => Some("&amp;"),
        b'"' => Some("&quot;"),
        b'\r' => Some("&#13;"),
        _ => None,
    }
}

/// How many bytes escaping adds to each byte.
const ADDED: [u8; 256] = {
    let (mut added, mut byte) = ([0; 256], 0);
    while byte < 128 {
        if let Some(entity) = entity(byte) {
            added[byte as usize] = entity.len() as u8 - 1;
        }
        byte += 1;
    }
    added
};

struct InElement;

impl Escape for InElement {
    fn put(out: &mut Writer, run: &[u8]) {
        let mut done = 0;
        for (at, &byte) in run.iter().enumerate() {
            if let Some(entity) = entity(byte) {
                out.put(&run[done..at]).put(entity);
                done = at + 1;
            }
        }
        out.put(&run[done..]);
    }
}

/// Returns the offset of the first character that XML forbids.
#[inline]
pub(super) fn find_forbidden(text: &str) -> Option<usize> {
    // The forbidden characters are the control characters, U+FFFE and U+FFFF. Testing bytes first
    // is much faster.
    let is_control = |byte: u8| (byte < b' ') & (byte != b'\t') & (byte != b'\n') & (byte != b'\r');
    let is_suspect = text
        .bytes()
        .fold(false, |any, byte| any | is_control(byte) | (byte == 0xEF));
    is_suspect.then(|| text.find(|c| !is_xml_char(c))).flatten()
}

pub(super) fn is_escaped_text(text: &str) -> bool {
    !text.contains('<') && unescape(text).is_ok_and(|text| text.chars().all(is_xml_char))
}

/// Returns whether `name` is an XML name without a colon.
pub(crate) fn is_name(name: &str) -> bool {
    let starts = |c| {
        matches!(c, 'A'..='Z' | '_' | 'a'..='z' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}'
        | '\u{f8}'..='\u{2ff}' | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}' | '\u{2070}'..='\u{218f}'
        | '\u{2c00}'..='\u{2fef}' | '\u{3001}'..='\u{d7ff}' | '\u{f900}'..='\u{fdcf}'
        | '\u{fdf0}'..='\u{fffd}' | '\u{10000}'..='\u{effff}')
    };
    let continues =
        |c| starts(c) || matches!(c, '-' | '.' | '0'..='9' | '\u{b7}' | '\u{300}'..='\u{36f}');
    name.starts_with(starts) && name.chars().all(continues)
}
