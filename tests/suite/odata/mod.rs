//! OData's JSON and multipart formats.

mod dialects;
mod links;
mod protocol;
