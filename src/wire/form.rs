//! Query strings and urlencoded forms.
//!
//! Pairs keep their original bytes, so calls get them as the client wrote them. They also decode to
//! bytes, whereas `form_urlencoded` would replace invalid UTF-8.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::split_once;

/// One `name=value`, still encoded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair<'a>(pub(crate) &'a [u8]);

impl<'a> Pair<'a> {
    pub(crate) fn name(self) -> Cow<'a, [u8]> {
        decode(self.split().0)
    }

    #[cfg(feature = "json")]
    pub(crate) fn value(self) -> Cow<'a, [u8]> {
        decode(self.split().1)
    }

    /// Returns the pair without the first `count` decoded bytes of its name.
    #[cfg(feature = "amazon")]
    pub(crate) fn skip(self, count: usize) -> Self {
        let mut rest = self.0;
        for _ in 0..count {
            rest = match rest {
                [b'%', high, low, rest @ ..]
                    if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
                {
                    rest
                }
                [_, rest @ ..] | rest @ [] => rest,
            };
        }
        Self(rest)
    }

    /// Returns the name and the value, both still encoded.
    pub(crate) fn split(self) -> (&'a [u8], &'a [u8]) {
        split_once(self.0, b'=').unwrap_or((self.0, b""))
    }
}

pub(crate) fn pairs(form: &[u8]) -> impl Iterator<Item = Pair<'_>> + Clone {
    let mut rest = form;
    std::iter::from_fn(move || {
        rest = &rest[rest.iter().position(|&byte| byte != b'&')?..];
        let pair;
        (pair, rest) = split_once(rest, b'&').unwrap_or((rest, b""));
        Some(Pair(pair))
    })
}

/// Appends encoded pairs to `form`, with the `&` that they may need.
pub(crate) fn append(form: &mut Vec<u8>, pairs: &[u8]) {
    if !form.is_empty() && !pairs.is_empty() {
        form.push(b'&');
    }
    form.extend_from_slice(pairs);
}

fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let mut decoded = Vec::with_capacity(text.len());
    for word in text.split(|&byte| byte == b'+') {
        decoded.extend(percent_decode(word));
        decoded.push(b' ');
    }
    decoded.pop();
    Cow::Owned(decoded)
}

/// Percent-encodes all but the unreserved characters. The result is safe in a path, a query and a
/// form.
pub(crate) fn encode(text: &[u8]) -> percent_encoding::PercentEncode<'_> {
    const RESERVED: &percent_encoding::AsciiSet = &percent_encoding::NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~');
    percent_encoding::percent_encode(text, RESERVED)
}
