//! The context that a batch's calls take from their envelope and from the web framework.

use std::sync::Arc;

use http::request::Parts;
use http::{Extensions, Request, Uri};

use super::RequestSettings;
use crate::body::Payload;
use crate::error::Refusal;

/// A function that gets a copy of the envelope's extensions, and its URI. It removes from the copy
/// what calls must not inherit, and returns where the layer is mounted.
pub(crate) type PrepareExtensions = fn(&mut Extensions, &Uri) -> Result<Mount, Refusal>;

/// Where outer routers have mounted the layer.
#[derive(Debug, Default)]
pub(crate) struct Mount {
    /// The prefix that the routers strip from a path.
    pub(crate) prefix: String,
    /// Whether the path of the app's route `/` is the prefix followed by a slash, if that is known.
    pub(crate) root_has_slash: Option<bool>,
    /// The envelope's URI before the prefix was stripped, if a router has recorded it.
    pub(crate) original_uri: Option<Uri>,
    /// Records a call's unstripped URI in the same way as the routers do.
    pub(crate) note_original_uri: Option<fn(&mut Extensions, Uri)>,
}

/// Detects a call that is itself a batch.
pub(crate) trait RecogniseBatch: Send + Sync {
    fn is_batch(&self, call: &Request<Payload>) -> Result<bool, Refusal>;
}

/// What the calls of a batch take from their envelope and from where the layer is mounted.
pub(crate) struct EnvelopeContext {
    pub(super) envelope: Arc<Parts>,
    /// The name of the envelope's format.
    pub(super) format: &'static str,
    pub(super) endpoints: Arc<dyn RecogniseBatch>,
    /// The extensions that each call inherits.
    pub(super) extensions: Extensions,
    pub(super) mount: Mount,
    /// The prefix that proxies and outer routers strip from a path before the layer sees it.
    pub(crate) prefix: String,
}

impl EnvelopeContext {
    pub(crate) fn new(
        envelope: Arc<Parts>,
        format: &'static str,
        endpoints: Arc<dyn RecogniseBatch>,
        prepare: PrepareExtensions,
        settings: &RequestSettings,
    ) -> Result<Self, Refusal> {
        let mut extensions = preallocated_extensions();
        extensions.extend(envelope.extensions.clone());
        let mount = prepare(&mut extensions, &envelope.uri)?;
        Ok(Self {
            prefix: [&*settings.public_prefix, &mount.prefix].concat(),
            envelope,
            format,
            endpoints,
            extensions,
            mount,
        })
    }
}

/// Returns an empty map with capacity for a router's extensions and ours. Its clones keep that
/// capacity, which saves a rehash, or 2.5% of a small call. `Extensions` has no `with_capacity`.
fn preallocated_extensions() -> Extensions {
    static EMPTY: std::sync::LazyLock<Extensions> = std::sync::LazyLock::new(|| {
        let mut extensions = Extensions::new();
        extensions.insert(0u8);
        extensions.insert(0u16);
        extensions.insert(0u32);
        extensions.insert(0u64);
        extensions.clear();
        extensions
    });
    EMPTY.clone()
}
