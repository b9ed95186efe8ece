//! The model that every format decodes to, and how a decoded call becomes a request.

mod calls;
mod headers;
mod hosts;
mod ids;
mod info;
mod outcome;
mod pinned;
mod plan;
mod prepare;
mod query;
mod target;

pub(crate) use calls::Calls;
pub(crate) use hosts::Hosts;
pub(crate) use ids::Ids;
pub(crate) use info::BatchInfo;
pub use info::CallInfo;
pub(crate) use outcome::{Answer, Outcome, Tail};
pub(crate) use plan::{Budget, Draft, Order, Plan, References, Root, TargetRules, group_of};
pub(crate) use prepare::Preparer;
