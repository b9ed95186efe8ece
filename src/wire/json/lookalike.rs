//! The names that other batch servers have for the fields of a batch.
//!
//! Unknown fields are ignored, because clients add their own. But a field with one of these names
//! holds a part of the request, which would be lost.

use super::walk::is_spelling;

/// A field that the format does not read in this place, but that another server does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lookalike<'a> {
    pub(crate) name: &'static str,
    pub(crate) meaning: Meaning,
    pub(crate) value: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Meaning {
    Body,
    Headers,
    Parameters,
    Transaction,
    /// Fields that each call has unless it sets them itself.
    Defaults,
}

const NAMES: [(&str, Meaning); 13] = [
    ("data", Meaning::Body),
    ("json", Meaning::Body),
    ("payload", Meaning::Body),
    ("header", Meaning::Headers),
    ("headers", Meaning::Headers),
    ("params", Meaning::Parameters),
    ("parameters", Meaning::Parameters),
    ("query", Meaning::Parameters),
    ("allOrNone", Meaning::Transaction),
    ("atomic", Meaning::Transaction),
    ("transaction", Meaning::Transaction),
    ("transactional", Meaning::Transaction),
    ("defaults", Meaning::Defaults),
];

impl<'a> Lookalike<'a> {
    /// Returns the lookalike that `key` names, unless its `value` is empty or false. The value is
    /// JSON or a form field's text.
    pub(crate) fn of(key: &[u8], value: &'a [u8]) -> Option<Self> {
        let &(name, meaning) = NAMES.iter().find(|(name, _)| is_spelling(key, name))?;
        let content = match value.trim_ascii() {
            [b'"', content @ .., b'"']
            | [b'[', content @ .., b']']
            | [b'{', content @ .., b'}'] => content.trim_ascii(),
            value => value,
        };
        let is_off = meaning == Meaning::Transaction
            && (content == b"0" || content.eq_ignore_ascii_case(b"false"));
        let is_empty = content.is_empty() || value == b"null" || value == b"false";
        (!is_empty && !is_off).then_some(Self {
            name,
            meaning,
            value,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_or_false_value_loses_nothing() {
        for value in ["", "null", "false", r#""""#, "[ ]", "{\n}"] {
            assert_eq!(Lookalike::of(b"data", value.as_bytes()), None, "{value}");
        }
    }

    #[test]
    fn zero_turns_a_transaction_off_but_is_a_body() {
        assert_eq!(Lookalike::of(b"transaction", b"0"), None);
        assert_eq!(Lookalike::of(b"DATA", b"0").unwrap().name, "data");
    }
}
