//! The `Prefer` header.

use super::media::MediaType;
use super::split_once;

/// OData's two names for the wish that a batch go on after an error.
pub(crate) const CONTINUE_ON_ERROR: [&str; 2] = ["continue-on-error", "odata.continue-on-error"];

/// A preference's name and value, without parameters.
pub(crate) fn preference(item: &[u8]) -> (&[u8], &[u8]) {
    let item = MediaType::new(item).essence();
    let (name, value) = split_once(item, b'=').unwrap_or((item, b""));
    (name.trim_ascii(), value.trim_ascii())
}

/// The value of the preference `wanted` in `Prefer`, empty if it has none.
#[cfg(feature = "odata")]
pub(crate) fn prefers<'a>(headers: &'a http::HeaderMap, wanted: &str) -> Option<&'a [u8]> {
    headers
        .get_all("prefer")
        .iter()
        .flat_map(|value| super::list(value.as_bytes()).map(preference))
        .find(|(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()))
        .map(|(_, value)| value)
}
