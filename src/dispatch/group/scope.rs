//! Runs a call within its group's transaction, where a panic in the app's hook costs only the call.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;

use crate::dispatch::launch::Launched;
use crate::dispatch::running::Progress;
use crate::model::{Handle, Outcome};

pub(in crate::dispatch) struct Scope(pub(super) Arc<dyn Handle>);

impl Scope {
    /// Takes the call's first step, which is `launch`, and each later one within the transaction.
    pub(in crate::dispatch) fn launch(
        self,
        index: usize,
        launch: impl FnOnce() -> Launched,
    ) -> Launched {
        let mut call = match self.enter(launch) {
            None => return Launched::Ended(Outcome::failed(index)),
            Some(Launched::Ended(outcome)) => return Launched::Ended(outcome),
            Some(Launched::Waiting(call)) => call,
        };
        Launched::Waiting(Box::pin(poll_fn(move |cx| {
            let polled = self.enter(|| call.poll_unpin(cx));
            polled.unwrap_or_else(|| Poll::Ready(Progress::Ended(index, Outcome::failed(index))))
        })))
    }

    /// `None` if the hook panics before it has taken the `step`.
    fn enter<R>(&self, step: impl FnOnce() -> R) -> Option<R> {
        let (mut step, mut result) = (Some(step), None);
        let mut once = || result = step.take().map(|step| step());
        if catch_unwind(AssertUnwindSafe(|| self.0.scope(&mut once))).is_err() {
            tracing::error!(step = "scope", "a transaction hook panicked");
        }
        result
    }
}
