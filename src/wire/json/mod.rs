//! JSON, as the formats and the client read and write it.

mod headers;
mod lexer;
mod list;
#[cfg(feature = "odata")]
pub(crate) mod odata;
mod sniff;
mod walk;
mod write;

pub(crate) use headers::read_headers;
pub(crate) use lexer::Lexer;
pub(crate) use list::{Fields, ListError, read_list};
pub(crate) use sniff::first_item_has;
pub(crate) use walk::{children, is_spelling, is_valid, string, word};
pub(crate) use write::{
    put_escaped, put_header_name, put_header_object, put_header_value, try_put_inline, try_put_text,
};
