//! What a host framework has to say about a batch's calls.

use http::request::Parts;
use http::{Extensions, Uri};

use super::RequestSettings;
use crate::error::Refusal;

/// Takes a copy of the envelope's extensions and its URI. It leaves in the copy what a call may
/// inherit, and says where the layer is mounted.
pub(crate) type PrepareExtensions = fn(&mut Extensions, &Uri) -> Result<Mount, Refusal>;

/// Where outer routers have put the layer.
#[derive(Debug, Default)]
pub(crate) struct Mount {
    /// What they strip from a path.
    pub(crate) prefix: String,
    /// Whether the path of the app's route `/` is the prefix followed by a slash, if that is known.
    pub(crate) root_has_slash: Option<bool>,
    /// The envelope's URI before that, if a router has noted it.
    pub(crate) original_uri: Option<Uri>,
    /// Notes a call's URI before stripping, in the way that the routers do.
    pub(crate) note_original_uri: Option<fn(&mut Extensions, Uri)>,
}

/// What calls take from the place where their envelope was found.
pub(crate) struct Surroundings {
    pub(super) extensions: Extensions,
    pub(super) mount: Mount,
    /// What proxies and outer routers strip from a path before the layer sees it.
    pub(crate) prefix: String,
}

impl Surroundings {
    pub(crate) fn of(
        envelope: &Parts,
        prepare: PrepareExtensions,
        settings: &RequestSettings,
    ) -> Result<Self, Refusal> {
        let mut extensions = roomy();
        extensions.extend(envelope.extensions.clone());
        let mount = prepare(&mut extensions, &envelope.uri)?;
        Ok(Self {
            prefix: [&*settings.public_prefix, &mount.prefix].concat(),
            extensions,
            mount,
        })
    }
}

/// An empty map with room for a router's extensions and ours. Its clones keep that room, which
/// saves each call a rehash. `Extensions` has no `with_capacity`.
fn roomy() -> Extensions {
    static ROOMY: std::sync::LazyLock<Extensions> = std::sync::LazyLock::new(|| {
        let mut extensions = Extensions::new();
        extensions.insert(0u8);
        extensions.insert(0u16);
        extensions.insert(0u32);
        extensions.insert(0u64);
        extensions.clear();
        extensions
    });
    ROOMY.clone()
}
