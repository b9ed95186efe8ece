//! Multipart bodies, and the HTTP messages in their parts.

mod boundary;
mod message;
mod part;
mod parts;
#[cfg(feature = "client")]
mod pieces;
mod request_line;
mod typos;

pub(crate) use boundary::Boundary;
pub(crate) use message::{Message, put_headers, put_part_head, put_status_line};
pub(crate) use part::{Content, Part, PartHead};
pub(crate) use parts::Parts;
#[cfg(feature = "client")]
pub(crate) use pieces::Pieces;

#[cfg(all(feature = "client", any(feature = "axum", feature = "tokio")))]
pub(crate) use typos::has_typed_line_end;
