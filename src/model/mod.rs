//! What the formats, the dispatcher and the user's hooks all speak of: calls, plans and outcomes.

mod budget;
mod decoded;
mod draft;
mod fault;
mod flow;
mod hooks;
mod ids;
mod info;
mod method;
mod outcome;
mod panics;
mod plan;
mod references;
mod report;
mod tail;
mod targets;
mod transactions;

pub(crate) use budget::ExpansionBudget;
pub use decoded::DecodedBatch;
pub(crate) use draft::Draft;
pub(crate) use fault::Fault;
pub(crate) use flow::{Flow, GroupPolicy, Order, group_of, run_of};
pub(crate) use hooks::{CheckBatch, CheckCall, Hooks, OnCall};
pub(crate) use ids::Ids;
pub(crate) use info::BatchInfo;
pub use info::CallInfo;
pub(crate) use method::{is_method_override, is_write};
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) use outcome::BATCH_REJECTED;
pub(crate) use outcome::{Answer, Outcome, RefusedInside};
pub(crate) use panics::PanicRelay;
#[cfg(feature = "json")]
pub(crate) use plan::Drafts;
pub(crate) use plan::{Limits, Plan};
pub(crate) use references::{Filling, References};
pub use report::CallReport;
pub(crate) use tail::{OnSlot, Tail};
pub(crate) use targets::{Root, TargetRules};
#[cfg(feature = "tokio")]
pub use transactions::Transactions;
pub(crate) use transactions::{AnyTransaction, AnyTransactions, Handle};
