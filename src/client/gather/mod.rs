//! Gathers single requests into batches, on the calling side.

mod batch;
mod body;
mod callers;
mod credentials;
mod endpoint;
mod layer;
mod queue;
mod send;
mod service;
mod targets;

pub use body::GatherBody;
pub use callers::Gathered;
pub use layer::GatherLayer;
pub use service::{Gather, GatherFuture};
pub use targets::Targets;
