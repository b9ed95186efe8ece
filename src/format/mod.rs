//! The batch formats that an [endpoint](crate::BatchLayer::endpoint) can accept.

#[cfg(feature = "amazon")]
mod amazon;
#[cfg(feature = "json")]
mod charset;
mod codec;
pub mod custom;
mod encode;
#[cfg(feature = "json")]
mod flags;
mod head;
mod http_part;
#[cfg(feature = "json")]
mod json;
#[cfg(feature = "json")]
mod json_call;
mod multipart;
#[cfg(feature = "odata")]
mod odata;
#[cfg(feature = "json")]
mod other_format;

#[cfg(feature = "amazon")]
pub use amazon::{Query, Soap};
pub use codec::Format;
#[cfg(feature = "json")]
pub use json::Json;
pub use multipart::Multipart;
#[cfg(feature = "odata")]
pub use odata::OData;

#[cfg(feature = "tokio")]
pub use crate::model::Transactions;

pub(crate) use codec::{Claim, Codec, Decoded, Decoding};
pub(crate) use encode::{Encode, EncodeBody, EncodeLong, Finishing, Reply, Slot};
pub(crate) use head::Head;
