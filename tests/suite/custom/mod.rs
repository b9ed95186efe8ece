//! Custom formats.

mod adapter;
mod dialects;
mod safety;
