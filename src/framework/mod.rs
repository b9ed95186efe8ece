//! Handles the extensions that axum and hyper put on a request. The layer needs this wherever it is
//! placed.

use http::{Extensions, Uri};

use crate::error::Refusal;
use crate::request::Mount;

#[cfg(feature = "axum")]
pub(crate) mod assumptions;
#[cfg(feature = "axum")]
pub(crate) mod captures;
mod placement;
#[cfg(feature = "axum")]
pub(crate) mod routing;

pub(crate) use placement::{LayerUses, MisuseCheck};

/// Removes from a copy of the envelope's extensions what calls must not inherit. This is the
/// layer's [`PrepareExtensions`](crate::request::PrepareExtensions).
pub(crate) fn prepare_extensions(
    extensions: &mut Extensions,
    envelope: &Uri,
) -> Result<Mount, Refusal> {
    // Only the envelope has a connection to upgrade.
    #[cfg(feature = "hyper")]
    extensions.remove::<hyper::upgrade::OnUpgrade>();
    mount(extensions, envelope)
}

#[cfg(feature = "axum")]
fn mount(extensions: &mut Extensions, envelope: &Uri) -> Result<Mount, Refusal> {
    if routing::came_through_router(extensions) {
        assumptions::check()?;
    }
    routing::mount(extensions, envelope)
}

#[cfg(not(feature = "axum"))]
fn mount(_: &mut Extensions, _: &Uri) -> Result<Mount, Refusal> {
    Ok(Mount::default())
}
