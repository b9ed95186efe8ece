//! The layer's settings for building requests.

use super::pinned::Pinned;

#[derive(Clone, Debug, Default)]
pub(crate) struct RequestSettings {
    pub(crate) pinned: Pinned,
    /// Empty, or a path with a slash at its start and none at its end.
    pub(crate) public_prefix: String,
    pub(crate) public_hosts: Vec<String>,
}
