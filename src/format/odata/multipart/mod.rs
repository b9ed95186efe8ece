//! OData's multipart form.

mod decode;
mod encode;

pub(super) use decode::decode;
