//! Limits, and what the layer rejects.

mod memory;
mod rejections;
mod server;
mod sizes;
