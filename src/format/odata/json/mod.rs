//! OData's JSON batch format.

mod decode;
mod encode;

pub(super) use decode::decode;
