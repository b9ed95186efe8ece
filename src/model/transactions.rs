//! The `Transactions` trait, and its type-erased form.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Extensions;
use http::request::Parts;

use crate::error::BoxError;

/// Database transactions for groups of calls and for atomic batches.
///
/// The package `tower-http-batch-sqlx` implements this trait for sqlx. The
/// [manual](crate::manual::transactions#with-another-store) has an example for another store.
///
/// Each transaction lives in a tokio task of its own. So `begin`, `commit` and `rollback` are never
/// cancelled, and every `begin` that succeeds is followed by `commit` or `rollback`, even if the
/// client disconnects.
///
/// # What an implementation must do
///
/// The layer tells the client what these methods return, so each result must be true.
///
/// - **Return `Ok` from `commit` only if the work was stored.** On PostgreSQL, an error that a
///   handler has caught fails the transaction, and `COMMIT` then rolls back without an error. Run a
///   statement such as `SELECT 1` first, which fails in that state.
/// - **Return `Ok` from `rollback` only if none of the work remains.** Return an error if a handler
///   has ended the transaction, or if the connection was lost during `COMMIT`.
/// - **Do not let a handler's own commit end the group's transaction.** Give the handler a savepoint
///   when it begins a transaction. Use [`after_call`](Self::after_call) to detect a transaction that
///   has ended all the same.
/// - **Keep the transaction in an `Option` if your store's `commit` takes `self`.** The layer keeps
///   a clone of the handle for `rollback`, so `Arc::try_unwrap` never succeeds. Use a handle such as
///   `Arc<Mutex<Option<Tx>>>` and take the transaction out of it. `rollback` follows a failed
///   `commit`, and then finds `None`.
/// - **Leave a connection for other requests.** Each open group holds one until it ends.
#[doc(alias("atomic", "rollback", "unit of work"))]
#[cfg_attr(
    not(feature = "tokio"),
    expect(unreachable_pub, reason = "it needs tasks")
)]
pub trait Transactions: Send + Sync + 'static {
    /// A handle on an open transaction. The group's calls get it as a request extension.
    type Transaction: Clone + Send + Sync + 'static;

    /// The error of the store. It is logged, and never shown to the client.
    type Error: Into<BoxError>;

    /// Starts a transaction. This is called once all calls that the group depends on have
    /// succeeded.
    ///
    /// By then, the calls without references have passed
    /// [`check_call`](crate::BatchLayer::check_call). But the layers inside the
    /// [`BatchLayer`](crate::BatchLayer), including authentication, have not run yet. If a
    /// transaction is expensive, check the `envelope`'s credentials here.
    fn begin(
        &self,
        envelope: &Parts,
    ) -> impl Future<Output = Result<Self::Transaction, Self::Error>> + Send;

    /// Commits the transaction after all calls have succeeded. If it fails, `rollback` is called
    /// next.
    fn commit(
        &self,
        transaction: Self::Transaction,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Rolls the transaction back.
    fn rollback(
        &self,
        transaction: Self::Transaction,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Checks that the transaction is still open and usable. It is awaited after each call of the
    /// group, and does nothing by default.
    ///
    /// It runs within the group's deadline, so it may be cancelled. After an error or a timeout, no
    /// more calls run and `rollback` follows, whose result says whether changes may remain.
    fn after_call(
        &self,
        _transaction: &Self::Transaction,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }

    /// Runs `poll`, which is one poll of a call in the group or of its response body.
    ///
    /// Set a task-local here, so that handlers can use the transaction without extracting it.
    fn scope<R>(&self, _transaction: &Self::Transaction, poll: impl FnOnce() -> R) -> R {
        poll()
    }

    /// Returns whether the call that has just ended used the transaction. The group's calls run one
    /// after another, and this is asked once after each.
    ///
    /// A rollback cannot undo a write that did not use the transaction, so the slot of such a call
    /// keeps its own response. The default is `true`.
    fn took_part(&self, _transaction: &Self::Transaction) -> bool {
        true
    }
}

/// [`Transactions`] of any type.
pub(crate) trait AnyTransactions: Send + Sync {
    fn begin(
        self: Arc<Self>,
        envelope: Arc<Parts>,
    ) -> BoxFuture<'static, Result<Arc<dyn AnyTransaction>, BoxError>>;
}

/// An open transaction of any type.
pub(crate) trait AnyTransaction: Send + Sync {
    fn commit(&self) -> BoxFuture<'_, Result<(), BoxError>>;

    fn rollback(self: Arc<Self>) -> BoxFuture<'static, Result<(), BoxError>>;

    fn add_to(&self, extensions: &mut Extensions);

    fn scope(&self, poll: &mut dyn FnMut());

    fn took_part(&self) -> bool;

    fn after_call(&self) -> BoxFuture<'_, Result<(), BoxError>>;
}

impl fmt::Debug for dyn AnyTransactions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transactions")
    }
}

impl<T: Transactions> AnyTransactions for T {
    fn begin(
        self: Arc<Self>,
        envelope: Arc<Parts>,
    ) -> BoxFuture<'static, Result<Arc<dyn AnyTransaction>, BoxError>> {
        Box::pin(async move {
            let began = Transactions::begin(&*self, &envelope).await;
            let handle = began.map_err(Into::into)?;
            Ok(Arc::new(Open { hook: self, handle }) as Arc<dyn AnyTransaction>)
        })
    }
}

struct Open<T: Transactions> {
    hook: Arc<T>,
    handle: T::Transaction,
}

impl<T: Transactions> AnyTransaction for Open<T> {
    fn commit(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        let handle = self.handle.clone();
        Box::pin(async { self.hook.commit(handle).await.map_err(Into::into) })
    }

    fn rollback(self: Arc<Self>) -> BoxFuture<'static, Result<(), BoxError>> {
        // This drops the layer's own handle, so that the hook gets the last one.
        let (hook, handle) = (Arc::clone(&self.hook), self.handle.clone());
        Box::pin(async move { hook.rollback(handle).await.map_err(Into::into) })
    }

    fn add_to(&self, extensions: &mut Extensions) {
        extensions.insert(self.handle.clone());
    }

    fn scope(&self, poll: &mut dyn FnMut()) {
        self.hook.scope(&self.handle, poll);
    }

    fn took_part(&self) -> bool {
        self.hook.took_part(&self.handle)
    }

    fn after_call(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { self.hook.after_call(&self.handle).await.map_err(Into::into) })
    }
}
