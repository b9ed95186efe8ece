//! Adds batching to a hyper service.

mod adapter;
mod incoming;
mod service;
mod socket;

pub use service::HyperBatch;
