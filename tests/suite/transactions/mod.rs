//! Transactions on a store in memory. Those on sqlx are tested in its package.

mod after_call;
mod atomic;
