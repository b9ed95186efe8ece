//! The layer, used through its public API.

#![cfg(all(
    feature = "axum",
    feature = "client",
    feature = "json",
    feature = "tokio"
))]

#[cfg(feature = "amazon")]
mod amazon;
#[cfg(feature = "odata")]
mod client;
mod inherit;
mod json;
#[cfg(all(feature = "amazon", feature = "odata"))]
mod limits;
mod multipart;
#[cfg(feature = "odata")]
mod odata;
mod placement;
#[cfg(all(feature = "amazon", feature = "odata"))]
mod properties;
mod references;
mod refusals;
mod running;
#[cfg(all(feature = "amazon", feature = "odata"))]
mod soak;
mod support;
