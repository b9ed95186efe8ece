//! OData's JSON form.

mod decode;
mod encode;

pub(super) use decode::decode;
