//! The tests that run on every database. The root of each test crate selects the database.

pub(crate) mod app;
mod handlers;
mod per_request;
mod random;
mod recipes;
mod slots;
mod statements;
