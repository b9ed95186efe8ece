//! Syntax that the formats and the client share. Readers return slices of their input.

#[cfg(feature = "json")]
pub(crate) mod base64;
pub(crate) mod chunked;
#[cfg(any(feature = "client", feature = "odata"))]
pub(crate) mod entity;
pub(crate) mod form;
pub(crate) mod head;
pub(crate) mod isolation;
pub(crate) mod json;
pub(crate) mod media;
pub(crate) mod multipart;
pub(crate) mod preferences;
#[cfg(any(feature = "json", all(feature = "client", feature = "tokio")))]
pub(crate) mod reference;
#[cfg(feature = "json")]
pub(crate) mod text;
pub(crate) mod uri;
mod writer;
#[cfg(feature = "amazon")]
pub(crate) mod xml;

pub(crate) use writer::{SHARED, Writer};

/// The byte-order mark that some editors put before UTF-8.
pub(super) const BOM: &[u8] = b"\xEF\xBB\xBF";

/// Returns the text before and after the first `separator`.
#[inline]
pub(crate) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

#[inline]
pub(crate) fn strip_prefix_ignore_case<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start
        .eq_ignore_ascii_case(prefix.as_bytes())
        .then_some(rest)
}

/// Returns the items of a comma-separated list, trimmed, without the empty ones.
pub(crate) fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

/// Parses a number that consists only of digits. Returns `None` if it overflows.
pub(crate) fn decimal(digits: &[u8]) -> Option<usize> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0usize, |number, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        number.checked_mul(10)?.checked_add(digit as usize)
    })
}
