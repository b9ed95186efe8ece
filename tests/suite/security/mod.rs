//! What a call cannot reach or forge.

mod checks;
mod guards;
mod origins;
mod text;
