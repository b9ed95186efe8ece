//! OData's JSON and multipart batch formats, and their dialects.

mod codec;
mod errors;
mod json;
mod links;
mod multipart;
mod protocol;
mod references;
mod rules;

pub use codec::OData;
