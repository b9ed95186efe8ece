//! The layer, used through its public API. Many tests go through every format that the enabled
//! features have.

#[cfg(feature = "amazon")]
mod amazon;
mod calls;
#[cfg(all(feature = "client", feature = "odata"))]
mod client;
mod custom;
mod deploying;
mod dispatch;
mod json;
mod layers;
mod limits;
mod logs;
mod manual;
mod multipart;
#[cfg(feature = "odata")]
mod odata;
mod security;
mod servers;
mod support;
mod transactions;
#[cfg(feature = "client")]
mod whole_stack;
