//! The JSON format of Facebook and lemric.

mod envelopes;
mod misread;
mod references;
mod spellings;
