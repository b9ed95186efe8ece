//! Gathers single requests into batches, on the calling side.

mod batch;
mod body;
mod layer;
mod queue;
mod service;
mod sort;
mod targets;

pub use batch::Gathered;
pub use body::GatherBody;
pub use layer::GatherLayer;
pub use service::{Gather, GatherFuture};
pub use targets::Targets;
