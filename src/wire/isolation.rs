//! The `Isolation` header, by which a client asks for all or nothing.

use http::{HeaderMap, HeaderName};

use crate::error::{Refusal, quote};

pub(crate) const ISOLATION: &str = "isolation";
/// The header's name in OData 4.0.
pub(crate) const ODATA_ISOLATION: &str = "odata-isolation";
pub(crate) const SNAPSHOT: &str = "snapshot";

#[inline]
pub(crate) fn is_isolation(name: &HeaderName) -> bool {
    matches!(name.as_str(), ISOLATION | ODATA_ISOLATION)
}

/// Returns whether an envelope asks to be atomic. An unknown value is an error, because the client
/// may have meant the same.
pub(crate) fn is_atomic(envelope: &HeaderMap) -> Result<bool, Refusal> {
    let mut is_atomic = false;
    for (_, value) in envelope.iter().filter(|(name, _)| is_isolation(name)) {
        let mut levels = super::list(value.as_bytes());
        if !levels.all(|level| level.eq_ignore_ascii_case(SNAPSHOT.as_bytes())) {
            let message = format!("`Isolation` must be `{SNAPSHOT}`, not {}", quote(value));
            return Err(Refusal::malformed_batch(message));
        }
        is_atomic |= !value.is_empty();
    }
    Ok(is_atomic)
}
