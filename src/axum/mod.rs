//! What axum needs beyond tower.

mod mount;
mod placement;
mod router;
mod service;

pub(crate) use mount::Mount;
pub(crate) use placement::Placement;
pub use router::RouterExt;
pub use service::{BatchRouter, BatchRouterFuture};
