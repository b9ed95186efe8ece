//! Calls that succeed or fail together. A group's calls run one after another, and their outcomes are
//! held back until its transaction has ended.

mod groups;
mod rollback;
mod run;
mod transaction;

pub(super) use groups::{Groups, Step};
pub(super) use run::EndedGroup;
