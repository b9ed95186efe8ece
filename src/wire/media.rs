//! Media types and their parameters.
//!
//! The `mime` crate rejects values that real clients send, such as an unquoted boundary with `=` or
//! parentheses. It also allocates, and the layer must not allocate for requests that are not
//! batches.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use memchr::{memchr, memchr2};

use super::strip_prefix_ignore_case;

pub(crate) const BINARY: &str = "application/octet-stream";
pub(crate) const FORM: &str = "application/x-www-form-urlencoded";
pub(crate) const FORM_DATA: &str = "multipart/form-data";
pub(crate) const JSON: &str = "application/json";
#[cfg(feature = "amazon")]
pub(crate) const XML: &str = "text/xml; charset=utf-8";
pub(crate) const MIXED: &str = "multipart/mixed";

/// A `Content-Type` value, or any other value of the form `value; name=parameter`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MediaType<'a> {
    essence: &'a [u8],
    parameters: &'a [u8],
}

impl<'a> MediaType<'a> {
    #[inline]
    pub(crate) fn new(value: &'a [u8]) -> Self {
        let (essence, parameters) = value.split_at(memchr(b';', value).unwrap_or(value.len()));
        Self {
            essence: essence.trim_ascii(),
            parameters,
        }
    }

    pub(crate) fn of(headers: &'a HeaderMap) -> Self {
        let value = headers.get(CONTENT_TYPE);
        value.map_or_else(Self::default, |value| Self::new(value.as_bytes()))
    }

    /// Returns the type without its parameters.
    pub(crate) fn essence(self) -> &'a [u8] {
        self.essence
    }

    #[inline]
    pub(crate) fn is(self, essence: &str) -> bool {
        self.essence.eq_ignore_ascii_case(essence.as_bytes())
    }

    pub(crate) fn is_absent(self) -> bool {
        self.essence.is_empty()
    }

    pub(crate) fn is_json(self) -> bool {
        self.is(JSON) || self.has_suffix("+json")
    }

    #[cfg(any(feature = "client", feature = "json"))]
    pub(crate) fn is_xml(self) -> bool {
        self.is("text/xml") || self.is("application/xml") || self.has_suffix("+xml")
    }

    #[cfg(feature = "json")]
    pub(crate) fn is_text(self) -> bool {
        strip_prefix_ignore_case(self.essence, "text/").is_some()
    }

    pub(crate) fn is_multipart(self) -> bool {
        strip_prefix_ignore_case(self.essence, "multipart/").is_some()
    }

    fn has_suffix(self, suffix: &str) -> bool {
        let start = self.essence.len().saturating_sub(suffix.len());
        self.essence[start..].eq_ignore_ascii_case(suffix.as_bytes())
    }

    /// Returns the first parameter of this name, unquoted.
    pub(crate) fn parameter(self, wanted: &str) -> Option<Cow<'a, [u8]>> {
        let mut rest = self.parameters;
        loop {
            rest = &rest[memchr(b';', rest)? + 1..];
            let (name, after) = rest.split_at(memchr2(b'=', b';', rest)?);
            let Some(after) = after.strip_prefix(b"=").map(<[u8]>::trim_ascii_start) else {
                continue;
            };
            let value;
            (value, rest) = match after.strip_prefix(b"\"") {
                Some(quoted) => unquote(quoted)?,
                None => {
                    let (value, rest) = after.split_at(memchr(b';', after).unwrap_or(after.len()));
                    (Cow::Borrowed(value.trim_ascii_end()), rest)
                }
            };
            if name.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()) {
                return Some(value);
            }
        }
    }
}

/// Reads up to the closing quote, and returns the text and what follows it.
fn unquote(mut rest: &[u8]) -> Option<(Cow<'_, [u8]>, &[u8])> {
    let mut unescaped = Vec::new();
    loop {
        let at = memchr2(b'"', b'\\', rest)?;
        if rest[at] == b'"' && unescaped.is_empty() {
            return Some((Cow::Borrowed(&rest[..at]), &rest[at + 1..]));
        }
        unescaped.extend_from_slice(&rest[..at]);
        if rest[at] == b'"' {
            return Some((Cow::Owned(unescaped), &rest[at + 1..]));
        }
        unescaped.push(*rest.get(at + 1)?);
        rest = &rest[at + 2..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_and_its_parameters_names_are_case_insensitive() {
        let media = MediaType::new(b"Multipart/Mixed; Boundary=Ab");

        assert!(media.is(MIXED));
        assert_eq!(*media.parameter("boundary").unwrap(), *b"Ab");
    }

    #[test]
    fn a_quoted_value_may_look_like_another_parameter() {
        let media = MediaType::new(br#"text/plain; a="; b=1"; b=2"#);

        assert_eq!(*media.parameter("b").unwrap(), *b"2");
    }
}
