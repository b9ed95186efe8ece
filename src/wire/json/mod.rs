//! JSON, as the formats and the client read and write it.

// Error responses are JSON too, so this module is needed even without features.
mod escape;

#[cfg(feature = "json")]
mod headers;
#[cfg(feature = "json")]
mod list;
#[cfg(feature = "json")]
mod lookalike;
#[cfg(feature = "odata")]
pub(crate) mod odata;
#[cfg(feature = "json")]
mod sniff;
#[cfg(feature = "json")]
mod walk;
#[cfg(feature = "json")]
mod write;

#[cfg(feature = "json")]
pub(crate) use self::{
    headers::read_headers,
    list::{Fields, ListError, quote_hint, read_list},
    lookalike::{Lookalike, Meaning},
    sniff::{Lexer, first_item_has},
    walk::{children, is_spelling, is_valid, string, word},
    write::{
        put_escaped, put_header_name, put_header_object, put_header_value, try_put_inline,
        try_put_text,
    },
};
