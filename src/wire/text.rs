//! Decodes text in the encodings that editors and shells produce.

use std::borrow::Cow;

use bytes::Bytes;
use encoding_rs::{DecoderResult, Encoding, UTF_8};
use http::StatusCode;

use super::BOM;
use super::media::MediaType;
use crate::error::{Refusal, quote};

/// Converts `text` to UTF-8 from the encoding that its byte-order mark or its `media` type names.
pub(crate) fn to_utf8(text: &Bytes, media: MediaType<'_>) -> Result<Bytes, Refusal> {
    to_utf8_within(text, media, usize::MAX)
}

/// Like [`to_utf8`], but fails with 413 if text in a legacy code page would grow beyond `room`
/// bytes.
pub(super) fn to_utf8_within(
    text: &Bytes,
    media: MediaType<'_>,
    room: usize,
) -> Result<Bytes, Refusal> {
    // A byte-order mark wins over the declared charset.
    let (Some(label), None) = (charset(media), Encoding::for_bom(text)) else {
        return from_unicode(text);
    };
    match Encoding::for_label_no_replacement(&label) {
        Some(encoding) => from_encoding(text, encoding, room),
        None if text.is_ascii() => from_unicode(text),
        None => {
            let message = format!("the charset {} is not supported: send UTF-8", quote(label));
            Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message))
        }
    }
}

/// Returns the `charset` of `media`, unless that label may mean UTF-8.
pub(crate) fn charset(media: MediaType<'_>) -> Option<Cow<'_, [u8]>> {
    let is_utf8 = |label: &[u8]| {
        let label = label.trim_ascii().to_ascii_lowercase();
        matches!(
            &*label,
            b"" | b"utf-8" | b"utf8" | b"utf_8" | b"ascii" | b"us-ascii"
        )
    };
    media.parameter("charset").filter(|label| !is_utf8(label))
}

pub(super) fn from_encoding(
    text: &Bytes,
    encoding: &'static Encoding,
    room: usize,
) -> Result<Bytes, Refusal> {
    // The bytes identify UTF-16 and its byte order more reliably than a label does.
    if encoding.output_encoding() == UTF_8 {
        return from_unicode(text);
    }
    if encoding.is_ascii_compatible() && text.is_ascii() {
        return Ok(text.clone());
    }
    // The text is decoded twice, because a buffer for the worst case would be three times as long.
    let mut length = 0;
    decode_runs(text, encoding, |run| length += run.len())?;
    if length > room {
        return Err(Refusal::too_large(
            "the text is too long after it has been converted to UTF-8",
        ));
    }
    let mut decoded = Vec::with_capacity(length);
    decode_runs(text, encoding, |run| decoded.extend_from_slice(run))?;
    Ok(decoded.into())
}

fn decode_runs(
    mut text: &[u8],
    encoding: &'static Encoding,
    mut visit: impl FnMut(&[u8]),
) -> Result<(), Refusal> {
    let (mut decoder, mut run) = (encoding.new_decoder_without_bom_handling(), [0; 4096]);
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(text, &mut run, true);
        visit(&run[..written]);
        match result {
            DecoderResult::InputEmpty => return Ok(()),
            DecoderResult::OutputFull => text = &text[read..],
            DecoderResult::Malformed(..) => {
                let message = format!(
                    "the text is not {}, although it declares that charset",
                    encoding.name()
                );
                return Err(Refusal::unreadable(message));
            }
        }
    }
}

/// Drops a byte-order mark and converts UTF-16. The text must start with an ASCII character, as
/// JSON and XML do, which shows UTF-16 even without a mark.
fn from_unicode(text: &Bytes) -> Result<Bytes, Refusal> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match &text[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Refusal::unreadable(
                "the text looks like UTF-32: save it as UTF-8",
            ));
        }
        [0xFF, 0xFE, units @ ..] | units @ [_, 0, ..] => (units, u16::from_le_bytes),
        [0xFE, 0xFF, units @ ..] | units @ [0, _, ..] => (units, u16::from_be_bytes),
        utf8 => return Ok(text.slice_ref(utf8.strip_prefix(BOM).unwrap_or(utf8))),
    };
    let pairs = units.chunks_exact(2);
    let whole = pairs.remainder().is_empty();
    let decoded = char::decode_utf16(pairs.map(|pair| unit([pair[0], pair[1]])));
    match decoded.collect::<Result<String, _>>() {
        Ok(decoded) if whole => Ok(decoded.into()),
        _ => Err(Refusal::unreadable(
            "the text is not valid UTF-16: save it as UTF-8, or send it with curl's \
             --data-binary",
        )),
    }
}

/// Validates UTF-8. A legacy code page cannot be identified from the bytes, so it is rejected
/// rather than guessed.
pub(crate) fn as_str(text: &[u8]) -> Result<&str, Refusal> {
    std::str::from_utf8(text).map_err(|error| {
        let good = &text[..error.valid_up_to()];
        let line = memchr::memchr_iter(b'\n', good).count() + 1;
        let column = good.len() - memchr::memrchr(b'\n', good).map_or(0, |at| at + 1) + 1;
        Refusal::unreadable(format!(
            "the text is not UTF-8 at line {line} column {column}: save it as UTF-8, or name \
             its `charset` in Content-Type"
        ))
    })
}

/// Returns whether XML can hold `c`, escaped or not.
pub(crate) fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// Removes the byte-order mark and the trailing line endings that an editor adds to a urlencoded
/// form.
pub(crate) fn trim_form(form: &[u8]) -> &[u8] {
    let mut form = form.strip_prefix(BOM).unwrap_or(form);
    while let [rest @ .., b'\r' | b'\n'] = form {
        form = rest;
    }
    form
}
