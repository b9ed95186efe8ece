//! What a host framework has to say about a batch's calls.

use http::{Extensions, Uri};

/// Takes a copy of the envelope's extensions and its URI. It leaves in the copy what a call may
/// inherit, and says where the layer is mounted.
pub(crate) type Seam = fn(&mut Extensions, &Uri) -> Mount;

/// Where outer routers have put the layer.
#[derive(Debug, Default)]
pub(crate) struct Mount {
    /// What they strip from a path.
    pub(crate) prefix: String,
    /// The envelope's URI before that, if a router has noted it.
    pub(crate) original_uri: Option<Uri>,
    /// Notes a call's URI before stripping, in the way that the routers do.
    pub(crate) note_original_uri: Option<fn(&mut Extensions, Uri)>,
}
