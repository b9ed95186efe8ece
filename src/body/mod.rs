//! The bodies that cross the layer.

mod compact;
#[cfg(feature = "json")]
mod deferred;
mod frames;
mod payload;
mod request;
mod response;

pub(crate) use compact::compact;
#[cfg(feature = "json")]
pub(crate) use deferred::Deferred;
pub(crate) use frames::poll_bytes;
pub use payload::Payload;
pub use request::RequestBody;
pub use response::ResponseBody;
