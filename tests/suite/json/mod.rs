//! The JSON format of Facebook and lemric.

mod envelopes;
mod lookalikes;
mod misread;
mod references;
mod spellings;
