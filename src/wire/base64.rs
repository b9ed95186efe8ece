//! Base64, for bodies that a text format cannot hold.

use base64::Engine;
use base64::engine::general_purpose::{
    STANDARD, STANDARD_PAD_INDIFFERENT, URL_SAFE, URL_SAFE_PAD_INDIFFERENT,
};
use bytes::Bytes;

use super::writer::{Escape, Writer};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Alphabet {
    #[default]
    Standard,
    #[cfg(feature = "odata")]
    UrlSafe,
}

struct Base64<const IS_URL_SAFE: bool>;

impl<const IS_URL_SAFE: bool> Escape for Base64<IS_URL_SAFE> {
    fn put(out: &mut Writer, run: &[u8]) {
        let engine = if IS_URL_SAFE { &URL_SAFE } else { &STANDARD };
        out.put(engine.encode(run));
    }
}

impl Writer {
    pub(crate) fn base64(&mut self, alphabet: Alphabet, bytes: &Bytes) -> &mut Self {
        let len = bytes.len().div_ceil(3) * 4;
        match alphabet {
            Alphabet::Standard => self.escaped::<Base64<false>>(bytes, len),
            #[cfg(feature = "odata")]
            Alphabet::UrlSafe => self.escaped::<Base64<true>>(bytes, len),
        }
    }
}

/// The encoding of a body in a JSON string, as named by another field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BodyEncoding {
    Text,
    Base64,
}

impl BodyEncoding {
    /// Returns the encoding that the field's value, `json`, names.
    pub(crate) fn named(json: &str) -> Option<Self> {
        match &*json.trim_matches('"').to_ascii_lowercase() {
            "text" | "utf-8" | "utf8" => Some(Self::Text),
            "base64" | "base64url" => Some(Self::Base64),
            _ => None,
        }
    }
}

/// Decodes the standard or the URL-safe alphabet, with or without padding.
pub(crate) fn decode_base64(text: &str) -> Option<Bytes> {
    let decoded = URL_SAFE_PAD_INDIFFERENT
        .decode(text)
        .or_else(|_| STANDARD_PAD_INDIFFERENT.decode(text));
    decoded.ok().map(Bytes::from)
}
