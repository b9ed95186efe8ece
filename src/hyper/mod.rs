//! Seats the layer around a hyper service.

mod adapter;
mod incoming;
mod service;
mod socket;

pub use service::HyperBatch;
