//! What a call cannot reach or forge.

mod guards;
mod text;
