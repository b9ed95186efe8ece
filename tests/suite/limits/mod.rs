//! Limits, and what the layer refuses.

mod memory;
mod refusals;
mod server;
mod sizes;
