//! The calls that have started and are waiting.

use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;

use crate::error::Refusal;
use crate::model::{Draft, Outcome};

/// What a call that had to wait has come to.
pub(crate) enum Progress {
    /// Its references are filled in, so it can be launched.
    Filled(usize, Result<Draft, Refusal>),
    Ended(usize, Outcome),
}

#[derive(Default)]
pub(super) struct Running {
    /// Made when the first call waits. Many batches have none that does.
    calls: Option<FuturesUnordered<BoxFuture<'static, Progress>>>,
}

impl Running {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.calls.as_ref().map_or(0, FuturesUnordered::len)
    }

    pub(super) fn push(&mut self, call: BoxFuture<'static, Progress>) {
        self.calls.get_or_insert_default().push(call);
    }

    /// Pending if no call is running, too.
    #[inline]
    pub(super) fn poll_progress(&mut self, cx: &mut Context<'_>) -> Poll<Progress> {
        match self.calls.as_mut().map(|calls| calls.poll_next_unpin(cx)) {
            Some(Poll::Ready(Some(progress))) => Poll::Ready(progress),
            _ => Poll::Pending,
        }
    }
}
