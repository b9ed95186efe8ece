//! Syntax that the formats and the client share. Readers return slices of their input.

pub(crate) mod form;
pub(crate) mod head;
#[cfg(feature = "json")]
pub(crate) mod json;
pub(crate) mod media;
pub(crate) mod message;
pub(crate) mod mime;
pub(crate) mod prefer;
mod scan;
#[cfg(feature = "json")]
pub(crate) mod text;
pub(crate) mod uri;
mod writer;
#[cfg(feature = "amazon")]
pub(crate) mod xml;

pub(crate) use scan::{decimal, list, split_once, strip_prefix_ignore_case};
pub(crate) use writer::Writer;
