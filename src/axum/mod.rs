//! What axum needs beyond tower.

mod mount;
mod placement;
mod router;

pub(crate) use mount::Mount;
pub(crate) use placement::Placement;
pub use router::RouterExt;
