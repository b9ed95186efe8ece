#![doc = include_str!("../README.md")]

mod connection;
mod dialect;
mod executor;
mod group;
mod hook;
mod open;
mod owned;
mod pool;
mod sql;
mod transaction;

pub use connection::PoolConnection;
pub use group::Group;
pub use pool::Pool;
pub use transaction::Transaction;

/// The pages of the main manual whose snippets need sqlx.
#[cfg(doctest)]
#[doc = include_str!("../../docs/transactions.md")]
#[doc = include_str!("../../docs/shared_work.md")]
struct Manual;
