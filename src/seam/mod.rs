//! What axum and hyper leave on a request, which the layer must know of wherever it is put.

#[cfg(feature = "axum")]
pub(crate) mod assumptions;
#[cfg(feature = "axum")]
pub(crate) mod captures;
mod enter;
mod placement;
#[cfg(feature = "axum")]
pub(crate) mod routing;

pub(crate) use enter::enter;
pub(crate) use placement::{Placements, Suspect};
