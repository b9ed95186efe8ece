//! The types that the formats, the dispatcher and the user's hooks share: calls, plans and
//! outcomes.

mod dependencies;
mod draft;
mod hooks;
mod info;
mod outcome;
mod plan;
mod test_relay;
mod transactions;

pub(crate) use dependencies::{Dependencies, GroupPolicy, Order, group_of, group_or_call};
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use draft::may_write;
pub(crate) use draft::{Draft, is_write};
pub use hooks::{CallReport, DecodedBatch};
pub(crate) use hooks::{CheckBatch, CheckCall, Hooks, OnCall};
pub(crate) use info::BatchInfo;
pub use info::CallInfo;
pub(crate) use info::Ids;
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use outcome::BATCH_REJECTED;
pub(crate) use outcome::{
    BufferedResponse, CallError, OnSlot, Outcome, RejectedInside, UnreadBody,
};
#[cfg(feature = "json")]
pub(crate) use plan::Drafts;
pub(crate) use plan::{ExpansionBudget, Filling, Limits, Plan, References, Root, TargetRules};
pub(crate) use test_relay::TestRelay;
#[cfg(feature = "tokio")]
pub use transactions::Transactions;
pub(crate) use transactions::{AnyTransaction, AnyTransactions};
