//! OData's multipart batch format.

mod decode;
mod encode;

pub(super) use decode::decode;
