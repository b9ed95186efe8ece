//! Other layers, inside and outside.

mod sessions;
