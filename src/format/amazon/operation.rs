//! A batch's operations, and what the calls of both formats have in common.

use bytes::Bytes;

use crate::format::Head;

pub(super) const XML: &str = "text/xml; charset=utf-8";
pub(super) const SHARED: &str = "shared parameters";

/// A run of calls whose answers are merged under one root.
#[derive(Debug)]
pub(super) struct Operation {
    /// A valid XML name.
    pub(super) name: String,
    pub(super) calls: usize,
    /// For the root, if no call answers with one. Escaped.
    pub(super) namespace: String,
}

/// A target on the envelope's own path.
pub(super) fn own_path(head: Head<'_>, query: &[u8]) -> Bytes {
    let segment = head.uri.path().rsplit('/').next().unwrap_or_default();
    let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
    [b"./", segment.as_bytes(), mark, query].concat().into()
}
