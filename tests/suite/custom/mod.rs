//! Formats of the user's own.

mod adapter;
mod dialects;
mod safety;
