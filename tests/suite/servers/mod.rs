//! The layer on axum and on hyper.

mod captures;
mod forwarding;
#[cfg(feature = "odata")]
mod gateway;
mod own_routes;
mod placement;
mod with_batch;
#[cfg(feature = "hyper-service")]
mod wrap_hyper;
