//! The JSON format of Facebook and lemric.

mod attach;
mod carrier;
mod codec;
mod decode;
mod document;
mod effort;
mod encode;
mod links;
mod path;
mod place;
mod references;
mod repair;
mod rules;
mod select;
mod sniff;
mod substitute;
mod template;
mod token;

pub use codec::Json;
#[cfg(feature = "amazon")]
pub(super) use {encode::Encoder, rules::Rules};
