//! What holds on every database. The crate's root says which it is.

pub(crate) mod app;
mod handlers;
mod per_request;
mod random;
mod recipes;
mod slots;
