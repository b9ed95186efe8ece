//! Encodings, characters and names.

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::text::{self, is_xml_char};

/// Converts a document from the encoding that its byte-order mark or its declaration names.
pub(crate) fn to_utf8(document: &Bytes) -> Result<Bytes, Refusal> {
    let declared = || {
        let start = String::from_utf8_lossy(&document[..document.len().min(256)]);
        let Ok(Event::Decl(declaration)) = Reader::from_str(&start).read_event() else {
            return None;
        };
        Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())
    };
    let unmarked = document.starts_with(b"<?xml").then(declared).flatten();
    let Some(encoding) =
        unmarked.filter(|encoding| encoding.is_ascii_compatible() && *encoding != UTF_8)
    else {
        return text::to_utf8(document);
    };
    let decoded = encoding.decode_without_bom_handling_and_without_replacement(document);
    decoded.map(|text| text.into_owned().into()).ok_or_else(|| {
        Refusal::malformed_batch(format!(
            "the text is not {}, as it declares",
            encoding.name()
        ))
    })
}

/// Writes `text` for an element or an attribute. A character that XML forbids becomes U+FFFD.
pub(crate) fn put_text<'w>(out: &'w mut Writer, text: &str) -> &'w mut Writer {
    text.chars().fold(out, |out, c| match c {
        '<' => out.put("&lt;"),
        '>' => out.put("&gt;"),
        '&' => out.put("&amp;"),
        '"' => out.put("&quot;"),
        '\r' => out.put("&#13;"),
        c if is_xml_char(c) => out.put(c.encode_utf8(&mut [0; 4])),
        _ => out.put("\u{fffd}"),
    })
}

pub(super) fn is_escaped_text(text: &str) -> bool {
    !text.contains('<') && unescape(text).is_ok_and(|text| text.chars().all(is_xml_char))
}

/// Whether `name` is an XML name without a colon.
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
