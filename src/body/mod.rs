//! The bodies that cross the layer.

mod frames;
mod payload;
mod request;
mod response;

pub(crate) use frames::poll_bytes;
pub use payload::Payload;
pub use request::RequestBody;
pub use response::ResponseBody;
