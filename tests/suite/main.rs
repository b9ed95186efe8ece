//! The layer, used through its public API. Many tests go through every format that the enabled
//! features have.

#[cfg(feature = "amazon")]
mod amazon;
#[cfg(feature = "amazon")]
mod amazon_http;
mod atomic;
#[cfg(all(feature = "client", feature = "odata"))]
mod client;
mod contention;
mod custom;
mod custom_dialects;
#[cfg(all(feature = "amazon", feature = "client", feature = "odata"))]
mod equivalence;
mod formats;
#[cfg(all(feature = "client", feature = "odata"))]
mod gather;
#[cfg(all(feature = "client", feature = "odata"))]
mod gather_servers;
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
mod own_routes;
mod placement;
mod readers;
mod references;
mod refusals;
mod running;
mod scheduling;
mod seat;
mod sessions;
#[cfg(all(feature = "amazon", feature = "odata"))]
mod shapes;
mod slips;
#[cfg(all(feature = "amazon", feature = "client", feature = "odata"))]
mod soak;
mod spellings;
mod support;
mod tenants;
mod text;
#[cfg(all(feature = "client", feature = "odata"))]
mod whole_app;
