//! Calls that succeed or fail together.

mod groups;
mod scope;
mod transaction;
mod undone;

pub(super) use groups::{Groups, Step};
