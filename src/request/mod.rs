//! Turns each decoded call into the request that the client would have sent alone.

mod builder;
mod calls;
mod context;
mod headers;
mod hosts;
mod pinned;
mod target;

pub(crate) use builder::{ApiRule, RequestBuilder};
pub(crate) use calls::Calls;
pub(crate) use context::{EnvelopeContext, Mount, PrepareExtensions, RecogniseBatch};
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use headers::inherited_headers;
#[cfg(all(feature = "client", any(feature = "axum", feature = "tokio")))]
pub(crate) use headers::is_for_next_hop;
pub(crate) use hosts::Hosts;
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use pinned::Pinned;

#[derive(Clone, Debug, Default)]
pub(crate) struct RequestSettings {
    pub(crate) pinned: pinned::Pinned,
    /// This is empty, or a path with a leading slash and no trailing slash.
    pub(crate) public_prefix: String,
    pub(crate) public_hosts: Vec<String>,
}
