//! Amazon's batch formats, whose endpoints share their paths with the app's single requests.

mod document;
mod encode;
mod errors;
mod merge;
mod options;
mod parameters;
mod query;
mod sniff;
mod soap;
mod sorted;
mod split;
mod transcode;

pub use query::Query;
pub use soap::Soap;
