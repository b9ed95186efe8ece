//! How calls run.

mod concurrency;
mod deadlines;
mod dependencies;
#[cfg(all(feature = "amazon", feature = "client", feature = "odata"))]
mod many_clients;
mod random_pools;
