//! `{result=name:$.path}`, by which a call takes values from another's response.

mod document;
mod path;
mod place;
mod resolve;
mod select;
mod substitute;
pub(super) mod template;

pub(super) use resolve::{PendingSubstitution, Substitution};
