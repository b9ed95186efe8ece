//! Boolean options that appear beside a batch's calls.

use crate::error::{Refusal, quote};

/// Makes the whole batch one transaction.
pub(super) const ATOMIC: &str = "atomic";

/// Reads the value of the option `name`.
pub(super) fn is_on(name: &str, value: &[u8]) -> Result<bool, Refusal> {
    match &*value.trim_ascii().to_ascii_lowercase() {
        b"true" | b"1" => Ok(true),
        b"false" | b"0" => Ok(false),
        _ => Err(Refusal::malformed_batch(format!(
            "`{name}` must be true or false, not {}",
            quote(value)
        ))),
    }
}

/// Returns whether a member of the JSON object that holds a batch makes it atomic.
pub(super) fn is_atomic_member(key: &str, json: &str) -> Result<bool, Refusal> {
    if json == "null" || !crate::wire::json::is_spelling(key, ATOMIC) {
        return Ok(false);
    }
    is_on(ATOMIC, json.trim_matches('"').as_bytes())
}
