//! The layer, used through its public API.

#![cfg(all(feature = "axum", feature = "json", feature = "tokio"))]

#[cfg(feature = "amazon")]
mod amazon;
mod inherit;
mod json;
mod multipart;
mod placement;
mod references;
mod refusals;
mod running;
mod support;
