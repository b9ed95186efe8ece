//! Reads XML with quick-xml into spans of its source, so that elements can move between documents
//! unchanged.

mod element;
mod read;
mod text;

pub(crate) use element::{Element, Scope, declare, missing};
pub(crate) use read::parse;
pub(crate) use text::{is_name, put_text, to_utf8, try_put_body};
