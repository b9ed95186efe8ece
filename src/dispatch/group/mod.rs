//! Calls that succeed or fail together.

mod groups;
mod rollback;
mod transaction;

pub(super) use groups::{Groups, Step};
