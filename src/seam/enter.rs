//! The one place where a host's state is taken out of what calls inherit.

use http::{Extensions, Uri};

use crate::request::Mount;

/// The layer's [`Seam`](crate::request::Seam).
pub(crate) fn enter(extensions: &mut Extensions, envelope: &Uri) -> Mount {
    // Only the envelope has a connection to upgrade.
    #[cfg(feature = "hyper")]
    extensions.remove::<hyper::upgrade::OnUpgrade>();
    mount(extensions, envelope)
}

#[cfg(feature = "axum")]
use super::routing::mount;

#[cfg(not(feature = "axum"))]
fn mount(_: &mut Extensions, _: &Uri) -> Mount {
    Mount::default()
}
