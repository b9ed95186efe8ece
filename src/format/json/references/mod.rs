//! `{result=name:$.path}`, by which a call takes values from another's answer.

mod document;
mod effort;
mod late;
mod path;
mod place;
mod select;
mod substitute;
pub(super) mod template;

pub(super) use late::{LateWork, Substitution};
