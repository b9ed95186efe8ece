//! The JSON format of Facebook and lemric.

mod attach;
mod carrier;
mod codec;
mod decode;
mod document;
mod encode;
mod links;
mod path;
mod place;
mod references;
mod repair;
mod template;

pub use codec::Json;
#[cfg(feature = "amazon")]
pub(super) use encode::plain_reply;
