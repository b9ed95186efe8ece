//! Escapes a value for the position at which it is inserted, so that it stays one value.

use std::borrow::Cow;

use memchr::memmem::rfind;

use crate::wire::json::{Lexer, string};
use crate::wire::media::{FORM, MediaType};
use crate::wire::text::is_xml_char;
use crate::wire::{Writer, form};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    /// A path, a query or a form.
    Url,
    Json(Lexer),
    Markup {
        in_cdata: bool,
    },
    Text,
    /// A header that has other text, whose meaning the value could change.
    InHeader,
    /// A position for which no escape exists.
    Nowhere,
}

impl Place {
    /// Returns the position at the start of a body of this type.
    pub(super) fn in_body(media: MediaType<'_>) -> Self {
        if media.is(FORM) {
            Self::Url
        } else if media.is_json() {
            Self::Json(Lexer::Outside)
        } else if media.is_xml() || media.is("text/html") {
            Self::Markup { in_cdata: false }
        } else if media.is_multipart() {
            Self::Nowhere
        } else {
            Self::Text
        }
    }

    /// Returns the position that follows the client's own `text`.
    pub(super) fn after(self, text: &[u8]) -> Self {
        match self {
            Self::Json(lexer) => Self::Json(text.iter().copied().fold(lexer, Lexer::step)),
            Self::Markup { in_cdata } => {
                let (opens, closes) = (rfind(text, b"<![CDATA["), rfind(text, b"]]>"));
                let in_cdata = opens.or(closes).map_or(in_cdata, |_| opens > closes);
                Self::Markup { in_cdata }
            }
            other => other,
        }
    }

    /// Returns the text to insert here for the value `json`. An error says what is wrong with the
    /// reference.
    pub(super) fn text(self, json: &[u8]) -> Result<Cow<'_, str>, &'static str> {
        match std::str::from_utf8(json).unwrap_or_default() {
            json if self == Self::Json(Lexer::Outside) => Ok(json.into()),
            "null" => Err("is null"),
            json if json.starts_with('"') => string(json).ok_or("is not valid Unicode"),
            json => Ok(json.into()),
        }
    }

    /// Escapes and writes a value's [text](Self::text), or a part of it.
    pub(super) fn put(self, out: &mut Writer, value: &str) -> Result<(), &'static str> {
        match self {
            Self::Url => form::encode(value.as_bytes()).fold(out, |out, piece| out.put(piece)),
            Self::Json(Lexer::InString) => out.json_escaped(value.as_bytes()),
            Self::Markup { in_cdata: false } => put_markup(out, value)?,
            Self::Markup { in_cdata: true } => put_markup(out.put("]]>"), value)?.put("<![CDATA["),
            Self::InHeader if value.contains(['"', '\\', ',', ';']) => {
                return Err("has a value that would change the header's structure");
            }
            Self::Text | Self::InHeader | Self::Json(Lexer::Outside) => out.put(value),
            Self::Json(Lexer::AfterBackslash) | Self::Nowhere => {
                return Err("is in a place where its value cannot be escaped");
            }
        };
        Ok(())
    }
}

fn put_markup<'w>(out: &'w mut Writer, value: &str) -> Result<&'w mut Writer, &'static str> {
    value.chars().try_fold(out, |out, c| match c {
        // A parser would turn a bare tab or line end in an attribute into a space.
        '<' | '>' | '&' | '"' | '\'' | '\t' | '\n' | '\r' => {
            Ok(out.put("&#").number(u32::from(c)).put(";"))
        }
        _ if !is_xml_char(c) => Err("has a character that XML cannot hold"),
        _ => Ok(out.put(c.encode_utf8(&mut [0; 4]))),
    })
}
