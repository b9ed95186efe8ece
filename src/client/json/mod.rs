//! The client's two JSON formats.

mod common;
pub(super) mod facebook;
#[cfg(feature = "odata")]
pub(super) mod odata;
