//! Text as editors and shells save it.

use bytes::Bytes;

use super::scan::BOM;
use crate::error::Refusal;

/// Drops a byte-order mark and converts UTF-16. The text must start with an ASCII character, as
/// JSON and XML do, which shows UTF-16 even without a mark.
pub(crate) fn to_utf8(text: &Bytes) -> Result<Bytes, Refusal> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match &text[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Refusal::malformed_batch(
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
        _ => Err(Refusal::malformed_batch(
            "the text is broken UTF-16: save it as UTF-8, or send it with curl's --data-binary",
        )),
    }
}

/// A legacy code page cannot be told from the bytes, so it is refused and not guessed.
pub(crate) fn as_str(text: &[u8]) -> Result<&str, Refusal> {
    std::str::from_utf8(text).map_err(|error| {
        let good = &text[..error.valid_up_to()];
        let line = memchr::memchr_iter(b'\n', good).count() + 1;
        let column = good.len() - memchr::memrchr(b'\n', good).map_or(0, |at| at + 1) + 1;
        Refusal::malformed_batch(format!(
            "the text is not UTF-8 at line {line} column {column}: save it as UTF-8"
        ))
    })
}

/// Whether XML can hold `c`, escaped or not.
pub(crate) fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}
