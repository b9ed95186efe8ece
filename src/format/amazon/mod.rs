//! Amazon's batches, which share their paths with the app's single requests.

mod answer;
mod document;
mod errors;
mod held;
mod merge;
mod operation;
mod options;
mod parameters;
mod query;
mod sniff;
mod soap;
mod sorted;
mod split;

pub use query::Query;
pub use soap::Soap;
