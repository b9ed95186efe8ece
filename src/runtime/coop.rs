//! Keeps the calls that share a task from using up each other's share of tokio's budget.
//!
//! After 128 operations in one poll, tokio's semaphores and channels say that they are not ready.
//! A request sent alone has that budget to itself. A call that starts without any would look
//! overloaded to a layer such as `load_shed`.

use std::task::{Context, Poll};

/// Polls `work`, and then gives the task back the budget that it has used.
#[inline]
pub(crate) fn with_own_budget<T>(
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    #[cfg(feature = "tokio")]
    let _restore = std::task::ready!(tokio::task::coop::poll_proceed(cx));
    work(cx)
}
