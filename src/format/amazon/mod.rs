//! Amazon's batches, which share their paths with the app's single requests.

mod document;
mod errors;
mod merge;
mod operation;
mod options;
mod parameters;
mod query;
mod soap;
mod split;

pub use query::Query;
pub use soap::Soap;
