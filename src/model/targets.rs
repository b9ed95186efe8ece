//! Where the URLs of a batch's calls start, and where they may lead.

use std::sync::Arc;

/// An endpoint's rules for its calls' targets.
#[derive(Clone, Debug, Default)]
pub(crate) struct TargetRules {
    pub(crate) root: Root,
    pub(crate) paths_only: bool,
    pub(crate) one_api: bool,
    /// Whether a target may start with a version, in place of the one that its base ends in.
    pub(crate) versions: bool,
    /// The query that calls inherit, where that is not the envelope's own.
    pub(crate) query: Option<Vec<u8>>,
}

/// Where `/a` and `a` start.
#[derive(Clone, Debug, Default)]
pub(crate) enum Root {
    /// `/a` at the host's root, `a` in the endpoint's directory.
    #[default]
    Standard,
    /// Both in the endpoint's directory.
    #[cfg(feature = "odata")]
    Directory,
    /// Both under this path, which starts and ends with a slash.
    Path(Arc<str>),
}

impl Root {
    pub(crate) fn path(path: &str) -> Self {
        match path.trim_matches('/') {
            "" => Self::Path("/".into()),
            path => Self::Path(format!("/{path}/").into()),
        }
    }
}
