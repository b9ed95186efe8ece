//! Adds the layer to an axum router.

mod app;
mod endpoint;
mod ext;
mod fallback;
mod future;
mod pattern;
mod probe;
mod routes;
mod service;
mod shared;

pub use ext::RouterExt;
pub use future::BatchRouterFuture;
pub use service::BatchRouter;
