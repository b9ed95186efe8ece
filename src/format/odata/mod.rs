//! OData's two batch forms, and its vendors' dialects.

mod codec;
mod errors;
mod json;
mod links;
mod multipart;
mod protocol;
mod references;
mod rules;

pub use codec::OData;
