//! Syntax that the formats and the client share. Readers return slices of their input.

#[cfg(feature = "json")]
pub(crate) mod base64;
pub(crate) mod chunked;
#[cfg(any(feature = "client", feature = "odata"))]
pub(crate) mod entity;
pub(crate) mod form;
pub(crate) mod head;
pub(crate) mod isolation;
pub(crate) mod json;
pub(crate) mod media;
pub(crate) mod multipart;
pub(crate) mod order;
pub(crate) mod prefer;
#[cfg(any(feature = "json", all(feature = "client", feature = "tokio")))]
pub(crate) mod reference;
mod scan;
#[cfg(feature = "json")]
pub(crate) mod text;
pub(crate) mod uri;
mod writer;
#[cfg(feature = "amazon")]
pub(crate) mod xml;

pub(crate) use scan::{decimal, list, split_once, strip_prefix_ignore_case};
pub(crate) use writer::{SHARED, Writer};
