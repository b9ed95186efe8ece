//! Finds OData's `$id`, which refers to an earlier call's entity. The format and the client share
//! this code.

mod binds;
mod reference;

pub(crate) use binds::{binds, xml_links};
pub(crate) use reference::{Reference, ServiceRoot, in_header};
