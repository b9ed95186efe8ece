//! Runs one transaction in a task of its own, so that nothing can cancel the user's hooks.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll;

use futures_channel::oneshot;
use futures_util::FutureExt;
use http::Extensions;
use http::request::Parts;
use tracing::Instrument;

use crate::dispatch::launch::Launched;
use crate::dispatch::running::Progress;
use crate::error::{BoxError, Refusal, with_sources};
use crate::model::{AnyTransaction, AnyTransactions, Outcome};
use crate::runtime::Task;

const UNKNOWN: &str = "the group failed, and its rollback failed too: its changes may remain";

/// An open transaction. Dropping it rolls it back.
pub(super) struct Transaction {
    pub(super) handle: Handle,
    commit: oneshot::Sender<()>,
    task: Task<Result<(), &'static str>>,
}

impl Transaction {
    pub(super) async fn begin(
        hook: Arc<dyn AnyTransactions>,
        envelope: Arc<Parts>,
    ) -> Result<Self, Refusal> {
        let (began, handle) = oneshot::channel();
        let (commit, decision) = oneshot::channel();
        let life = async move {
            let Some(transaction) = attempt("begin", hook.begin(envelope)).await else {
                return Ok(());
            };
            // If the batch is dropped, `commit` is dropped with it, and that causes a rollback.
            drop(began.send(Arc::clone(&transaction)));
            conclude(transaction, decision.await.is_ok()).await
        };
        let task = Task::spawn(life.in_current_span()).detached();
        let not_begun = |_| Refusal::internal("the group's transaction could not begin");
        Ok(Self {
            handle: Handle(handle.await.map_err(not_begun)?),
            commit,
            task,
        })
    }

    /// Commits or rolls back. If that fails, the error says what is known about the work.
    pub(super) async fn end(self, commits: bool) -> Result<(), Refusal> {
        drop(self.handle);
        if commits {
            let _ = self.commit.send(());
        } else {
            drop(self.commit);
        }
        let ended = self.task.await.unwrap_or(Err(UNKNOWN));
        ended.map_err(Refusal::internal)
    }
}

async fn conclude(transaction: Arc<dyn AnyTransaction>, commits: bool) -> Result<(), &'static str> {
    if commits && attempt("commit", transaction.commit()).await.is_some() {
        return Ok(());
    }
    match attempt("rollback", transaction.rollback()).await {
        None if commits => {
            Err("the outcome of the group's commit is unknown: its changes may remain")
        }
        None => Err(UNKNOWN),
        Some(()) if commits => Err("the group's commit failed, so it was rolled back"),
        Some(()) => Ok(()),
    }
}

/// Awaits one of the user's hooks, and logs its error or panic.
async fn attempt<T>(step: &str, work: impl Future<Output = Result<T, BoxError>>) -> Option<T> {
    let error = match AssertUnwindSafe(work).catch_unwind().await {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(error)) => error,
        Err(_) => "it panicked".into(),
    };
    tracing::error!(step, error = %with_sources(&*error), "a transaction hook failed");
    None
}

/// What a group's calls need of its transaction.
#[derive(Clone)]
pub(in crate::dispatch) struct Handle(Arc<dyn AnyTransaction>);

impl Handle {
    pub(super) fn add_to(&self, extensions: &mut Extensions) {
        self.0.add_to(extensions);
    }

    /// Returns whether the call that has just ended used the transaction. If the hook panics, the
    /// call is assumed to have used it.
    pub(super) fn took_part(&self) -> bool {
        catch_unwind(AssertUnwindSafe(|| self.0.took_part())).unwrap_or(true)
    }

    /// Returns whether the transaction is still usable after a call.
    pub(super) async fn is_usable(&self) -> bool {
        attempt("after_call", self.0.after_call()).await.is_some()
    }

    /// Runs `launch`, and each later poll of the call, within the transaction's scope. A panic in
    /// the user's `scope` hook fails only the call.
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

    /// Runs `step` in the scope. Returns `None` if the hook panics before it has run the step.
    fn enter<R>(&self, step: impl FnOnce() -> R) -> Option<R> {
        let (mut step, mut result) = (Some(step), None);
        let mut once = || result = step.take().map(|step| step());
        if catch_unwind(AssertUnwindSafe(|| self.0.scope(&mut once))).is_err() {
            tracing::error!(step = "scope", "a transaction hook panicked");
        }
        result
    }
}
