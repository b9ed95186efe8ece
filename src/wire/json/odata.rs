//! The conventions that the OData JSON format and its client share.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use bytes::Bytes;

use super::walk::is_valid;
use crate::wire::media::MediaType;

/// The annotation on a body that could not be written in the way that its media type requires.
pub(crate) const ENCODING: &str = "@batch.bodyEncoding";

/// Decodes a string body if it is base64 as Microsoft's SDKs write it: it is padded, and the result
/// matches its `media` type.
pub(crate) fn decode_sdk_base64(text: &str, media: MediaType<'_>) -> Option<Bytes> {
    let bytes = STANDARD
        .decode(text)
        .or_else(|_| URL_SAFE.decode(text))
        .ok()?;
    let decoded = std::str::from_utf8(&bytes).ok()?;
    let is_as_typed = if media.is_json() {
        is_valid(&bytes)
    } else {
        !decoded.contains(|c: char| c.is_control() && !c.is_whitespace())
    };
    is_as_typed.then(|| bytes.into())
}

/// The annotation that lists a response's `Set-Cookie` values if it has several.
pub(crate) const COOKIES: &str = "@batch.setCookie";
