//! Seats the layer in an axum router.

mod app;
mod ext;
mod service;

pub use ext::RouterExt;
pub use service::{BatchRouter, BatchRouterFuture};
