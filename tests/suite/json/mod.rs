//! The JSON format of Facebook and lemric.

mod envelopes;
mod references;
mod spellings;
