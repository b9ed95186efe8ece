//! Makes each decoded call into the request that the client would have sent alone.

mod api;
mod builder;
mod calls;
mod headers;
mod hosts;
mod mount;
mod pinned;
mod query;
mod settings;
mod target;

pub(crate) use api::ApiRule;
pub(crate) use builder::{Origin, Recognise, RequestBuilder};
pub(crate) use calls::Calls;
pub(crate) use hosts::Hosts;
pub(crate) use mount::{Mount, Seam, Surroundings};
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use pinned::Pinned;
pub(crate) use settings::RequestSettings;
