//! The JSON format of Facebook and lemric.

mod attach;
mod carrier;
mod codec;
mod decode;
mod encode;
mod links;
mod references;
mod repair;
mod rules;
mod sniff;
mod token;

pub use codec::Json;
#[cfg(feature = "amazon")]
pub(super) use {encode::Encoder, rules::Rules};
