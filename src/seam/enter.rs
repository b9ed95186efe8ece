//! The one place where a host's state is taken out of what calls inherit.

use http::{Extensions, Uri};

use crate::error::Refusal;
use crate::request::Mount;

/// The layer's [`Seam`](crate::request::Seam).
pub(crate) fn enter(extensions: &mut Extensions, envelope: &Uri) -> Result<Mount, Refusal> {
    // Only the envelope has a connection to upgrade.
    #[cfg(feature = "hyper")]
    extensions.remove::<hyper::upgrade::OnUpgrade>();
    mount(extensions, envelope)
}

#[cfg(feature = "axum")]
fn mount(extensions: &mut Extensions, envelope: &Uri) -> Result<Mount, Refusal> {
    if super::routing::came_through_router(extensions) {
        super::assumptions::check()?;
    }
    Ok(super::routing::mount(extensions, envelope))
}

#[cfg(not(feature = "axum"))]
fn mount(_: &mut Extensions, _: &Uri) -> Result<Mount, Refusal> {
    Ok(Mount::default())
}
