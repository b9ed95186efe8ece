//! The model that every format decodes to, and how a decoded call becomes a request.

mod calls;
mod headers;
mod hosts;
mod ids;
mod info;
mod outcome;
mod plan;
mod prepare;
mod query;
mod target;

pub(crate) use calls::Calls;
pub(crate) use headers::prefers;
pub(crate) use hosts::Hosts;
pub(crate) use ids::Ids;
pub(crate) use info::BatchInfo;
pub use info::CallInfo;
pub(crate) use outcome::{Answer, Outcome, Tail};
pub(crate) use plan::{Budget, Draft, Order, Plan, References, Root, TargetRules, group_of};
pub(crate) use prepare::Preparer;
pub(crate) use target::{dot_segments, split_target};
