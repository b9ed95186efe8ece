//! Seats the layer in an axum router.

mod app;
mod ext;
mod future;
mod onward;
mod pattern;
mod probe;
mod routes;
mod seat;
mod service;

pub use ext::RouterExt;
pub use future::BatchRouterFuture;
pub use service::BatchRouter;
