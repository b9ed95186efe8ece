//! Other layers, inside and outside.

mod order;
mod sessions;
