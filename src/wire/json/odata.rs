//! What the two sides of OData's JSON form agree on for a body that is not JSON.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};
use bytes::Bytes;

/// The annotation on a body that could not be written as its media type asks.
pub(crate) const ENCODING: &str = "@batch.bodyEncoding";

/// Reads either alphabet, padded or not.
pub(crate) fn decode_base64(text: &str) -> Option<Bytes> {
    let decoded = URL_SAFE_PAD_INDIFFERENT
        .decode(text)
        .or_else(|_| STANDARD_PAD_INDIFFERENT.decode(text));
    decoded.ok().map(Bytes::from)
}
