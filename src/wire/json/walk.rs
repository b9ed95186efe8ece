//! Walks JSON with serde_json, one level at a time. Values stay slices of the input, so numbers
//! keep their digits and nothing recurses.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::Refusal;

/// Returns the text of a JSON string, or `None` for any other value and for a broken escape.
#[inline]
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        return serde_json::from_str(json).ok().map(Cow::Owned);
    }
    Some(Cow::Borrowed(inner))
}

/// Returns the text of a JSON string, or the digits of a number.
#[inline]
pub(crate) fn word(json: &str) -> Option<Cow<'_, str>> {
    if json.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
        return Some(json.into());
    }
    string(json)
}

/// Returns whether `text` is one JSON value. This is twice as fast as reading it as a `RawValue`.
pub(crate) fn is_valid(text: &[u8]) -> bool {
    std::str::from_utf8(text).is_ok_and(|text| serde_json::from_str::<de::IgnoredAny>(text).is_ok())
}

/// Returns whether `key` is `name` in any case, and with or without `_`, `-` and whitespace.
pub(crate) fn is_spelling(key: impl AsRef<[u8]>, name: &str) -> bool {
    fn letters(text: &[u8]) -> impl Iterator<Item = u8> {
        let letters = text
            .iter()
            .filter(|byte| !matches!(byte, b'_' | b'-' | b' '));
        letters.map(u8::to_ascii_lowercase)
    }
    letters(key.as_ref()).eq(letters(name.as_bytes()))
}

/// Calls `visit` with each item of an array, or each key and value of an object.
pub(crate) fn children<'a>(
    json: &'a str,
    visit: impl FnMut(Option<Cow<'a, str>>, &'a str) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let mut walk = Children { visit, stop: None };
    let walked = serde_json::Deserializer::from_str(json).deserialize_any(&mut walk);
    walked.map_err(|error| {
        walk.stop
            .unwrap_or_else(|| Refusal::malformed_batch(error.to_string()))
    })
}

/// Stores a rejection for the caller, because serde's errors can only carry text.
pub(super) fn stop_on<E: de::Error>(
    stop: &mut Option<Refusal>,
    result: Result<(), Refusal>,
) -> Result<(), E> {
    result.map_err(|refusal| {
        *stop = Some(refusal);
        E::custom("stopped")
    })
}

pub(super) struct Key<'a>(pub(super) Cow<'a, str>);

impl<'de> Deserialize<'de> for Key<'de> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct KeyVisitor;

        impl<'de> Visitor<'de> for KeyVisitor {
            type Value = Key<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a key")
            }

            fn visit_borrowed_str<E>(self, key: &'de str) -> Result<Key<'de>, E> {
                Ok(Key(key.into()))
            }

            fn visit_str<E>(self, key: &str) -> Result<Key<'de>, E> {
                Ok(Key(key.to_owned().into()))
            }
        }
        deserializer.deserialize_str(KeyVisitor)
    }
}

struct Children<F> {
    visit: F,
    stop: Option<Refusal>,
}

impl<'de, F> Visitor<'de> for &mut Children<F>
where
    F: FnMut(Option<Cow<'de, str>>, &'de str) -> Result<(), Refusal>,
{
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            stop_on(&mut self.stop, (self.visit)(None, item.get()))?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((Key(key), value)) = members.next_entry::<_, &RawValue>()? {
            stop_on(&mut self.stop, (self.visit)(Some(key), value.get()))?;
        }
        Ok(())
    }
}
