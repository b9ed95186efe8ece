//! How calls run.

mod concurrency;
mod deadlines;
mod dependencies;
mod executors;
mod failures;
mod fairness;
mod long_bodies_last;
#[cfg(all(feature = "amazon", feature = "client", feature = "odata"))]
mod many_clients;
mod pools;
mod random_pools;
mod streaming;
mod unordered;
