//! The layer, used through its public API. Many tests go through every format, so the suite needs
//! all features.

#[cfg(feature = "amazon")]
mod amazon;
#[cfg(feature = "amazon")]
mod amazon_http;
#[cfg(all(feature = "client", feature = "odata"))]
mod client;
mod custom;
mod equivalence;
mod formats;
#[cfg(all(feature = "client", feature = "odata"))]
mod gather;
mod guards;
mod heavy;
#[cfg(feature = "hyper-service")]
mod hyper_service;
mod inherit;
mod json;
mod limits;
mod linearity;
mod multipart;
mod neighbours;
#[cfg(feature = "odata")]
mod odata;
#[cfg(feature = "odata")]
mod odata_dialects;
mod placement;
mod references;
mod refusals;
mod running;
mod scheduling;
mod seat;
mod sessions;
mod shapes;
mod slips;
mod soak;
mod spellings;
mod support;
mod text;
