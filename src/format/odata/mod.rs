//! OData's two batch forms, and its vendors' dialects.

mod codec;
mod json;
mod links;
mod multipart;

pub use codec::OData;
