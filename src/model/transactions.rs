//! The app's transactions, and the same with their types erased.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Extensions;
use http::request::Parts;

use crate::error::BoxError;

/// The app's way to make a group of calls all or nothing. See `examples/odata.rs`.
///
/// Each transaction lives in a tokio task of its own. So no method is ever cancelled, and every
/// `begin` that succeeds is followed by `commit` or `rollback`, even if the client goes away.
#[cfg_attr(
    not(feature = "tokio"),
    expect(unreachable_pub, reason = "it needs tasks")
)]
pub trait Transactions: Send + Sync + 'static {
    /// A handle on an open transaction. The group's calls get it as a request extension.
    type Transaction: Clone + Send + Sync + 'static;

    /// It is logged, and never shown to the client.
    type Error: Into<BoxError>;

    /// Starts a transaction, once all that the group depends on has succeeded.
    ///
    /// The calls that refer to no other have passed [`check_call`](crate::BatchLayer::check_call).
    /// But layers inside the [`BatchLayer`](crate::BatchLayer) have not run, authentication among
    /// them, so check the `envelope`'s credentials here if a transaction is costly.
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

/// [`Transactions`] of any type.
pub(crate) trait AnyTransactions: Send + Sync {
    fn begin(
        self: Arc<Self>,
        envelope: Arc<Parts>,
    ) -> BoxFuture<'static, Result<Box<dyn AnyTransaction>, BoxError>>;
}

/// An open transaction of any type.
pub(crate) trait AnyTransaction: Send + Sync {
    /// What the group's calls get.
    fn extensions(&self) -> Extensions;

    fn commit(&self) -> BoxFuture<'_, Result<(), BoxError>>;

    fn rollback(self: Box<Self>) -> BoxFuture<'static, Result<(), BoxError>>;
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
    ) -> BoxFuture<'static, Result<Box<dyn AnyTransaction>, BoxError>> {
        Box::pin(async move {
            let began = Transactions::begin(&*self, &envelope).await;
            let handle = began.map_err(Into::into)?;
            Ok(Box::new(Open { hook: self, handle }) as Box<dyn AnyTransaction>)
        })
    }
}

struct Open<T: Transactions> {
    hook: Arc<T>,
    handle: T::Transaction,
}

impl<T: Transactions> AnyTransaction for Open<T> {
    fn extensions(&self) -> Extensions {
        let mut extensions = Extensions::new();
        extensions.insert(self.handle.clone());
        extensions
    }

    fn commit(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        let handle = self.handle.clone();
        Box::pin(async { self.hook.commit(handle).await.map_err(Into::into) })
    }

    fn rollback(self: Box<Self>) -> BoxFuture<'static, Result<(), BoxError>> {
        let Self { hook, handle } = *self;
        Box::pin(async move { hook.rollback(handle).await.map_err(Into::into) })
    }
}
