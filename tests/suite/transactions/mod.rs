//! Transactions on a store in memory. Those on sqlx are tested in its package.

pub(crate) mod atomic;
