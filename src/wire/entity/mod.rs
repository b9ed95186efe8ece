//! OData's `$id`, which stands for an earlier call's entity. The format and the client read it alike.

mod binds;
mod reference;

pub(crate) use binds::{binds, xml_links};
pub(crate) use reference::{Reference, ServiceRoot, in_header};
