use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Extensions;
use http::request::Parts;
use tokio::sync::oneshot;
use tracing::Instrument;
use tracing::instrument::WithSubscriber;

use crate::dispatch::{Transact, Transaction};
use crate::error::{BoxError, Refusal};

/// The app's way to make a group of calls all or nothing. See `examples/odata.rs`.
///
/// Each transaction lives in a tokio task of its own. So no method is ever cancelled, and every
/// `begin` that succeeds is followed by `commit` or `rollback`, even if the client goes away.
pub trait Transactions: Send + Sync + 'static {
    /// A handle on an open transaction. The group's calls get it as a request extension.
    type Transaction: Clone + Send + Sync + 'static;

    /// It is logged, and never shown to the client.
    type Error: Into<BoxError>;

    /// Starts a transaction, once all that the group depends on has succeeded.
    fn begin(
        &self,
        envelope: &Parts,
    ) -> impl Future<Output = Result<Self::Transaction, Self::Error>> + Send;

    /// Makes the work last, after all calls have answered 2xx. If it fails, `rollback` follows.
    fn commit(
        &self,
        transaction: Self::Transaction,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Undoes the work.
    fn rollback(
        &self,
        transaction: Self::Transaction,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;
}

pub(super) struct Hook<T>(pub(super) Arc<T>);

impl<T> fmt::Debug for Hook<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(std::any::type_name::<T>())
    }
}

impl<T: Transactions> Transact for Hook<T> {
    fn begin(&self, envelope: Arc<Parts>) -> BoxFuture<'static, Option<Transaction>> {
        let hook = Arc::clone(&self.0);
        let (began, handle) = oneshot::channel();
        let (decide, decision) = oneshot::channel();
        let life = async move {
            let Some(transaction) = attempt("begin", async { hook.begin(&envelope).await }).await
            else {
                return Ok(());
            };
            // If the batch has been dropped, so has `decide`, and that means rollback.
            drop(began.send(transaction.clone()));
            let commit = decision.await.unwrap_or(false);
            if commit
                && attempt("commit", async { hook.commit(transaction.clone()).await })
                    .await
                    .is_some()
            {
                return Ok(());
            }
            match attempt("rollback", async { hook.rollback(transaction).await }).await {
                None => Err(UNKNOWN),
                Some(()) if commit => Err("the group's commit failed"),
                Some(()) => Ok(()),
            }
        };
        let task = tokio::spawn(life.in_current_span().with_current_subscriber());
        Box::pin(async move {
            let mut extensions = Extensions::new();
            extensions.insert(handle.await.ok()?);
            let end = move |commit| {
                let _ = decide.send(commit);
                task.map(|ended| ended.unwrap_or(Err(UNKNOWN)).map_err(Refusal::internal))
                    .boxed()
            };
            Some(Transaction {
                extensions,
                end: Box::new(end),
            })
        })
    }
}

const UNKNOWN: &str = "the group failed and so did its rollback: its changes may remain";

/// Logs an error or a panic.
async fn attempt<T, E: Into<BoxError>>(
    step: &str,
    work: impl Future<Output = Result<T, E>>,
) -> Option<T> {
    let error = match AssertUnwindSafe(work).catch_unwind().await {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(error)) => error.into(),
        Err(_) => "it panicked".into(),
    };
    tracing::error!(step, %error, "a transaction hook failed");
    None
}
