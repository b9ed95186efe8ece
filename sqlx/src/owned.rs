//! A transaction that can give its connection back.
//!
//! sqlx's own transaction on a pool always returns the connection to that pool. A group has to be
//! able to close it instead, if it hangs or may still hold a lock.

use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use ouroboros::self_referencing;
use sqlx::pool::PoolConnection;
use sqlx::{Connection, Database, Result, SqlStr, Transaction};

#[self_referencing]
struct Parts<DB: Database> {
    connection: PoolConnection<DB>,
    /// This is `None` once the transaction has been told to end.
    #[borrows(mut connection)]
    #[covariant]
    transaction: Option<Transaction<'this, DB>>,
}

/// A transaction and its connection from the pool.
pub(crate) struct OwnedTransaction<DB: Database> {
    /// Only `drop` takes this.
    parts: Option<Parts<DB>>,
    /// Whether dropping this closes the connection, instead of returning it to the pool.
    pub(crate) closes_on_drop: bool,
}

const IS_OPEN: &str = "a transaction is not used after its commit or rollback";

impl<DB: Database> OwnedTransaction<DB> {
    pub(crate) async fn begin(pool: &sqlx::Pool<DB>, statement: Option<SqlStr>) -> Result<Self> {
        let parts = Parts::try_new_async_send(pool.acquire().await?, |connection| {
            Box::pin(async move {
                match statement {
                    Some(statement) => connection.begin_with(statement).await.map(Some),
                    None => connection.begin().await.map(Some),
                }
            })
        });
        Ok(Self {
            parts: Some(parts.await?),
            closes_on_drop: false,
        })
    }

    pub(crate) fn commit(&mut self) -> BoxFuture<'_, Result<()>> {
        let parts = self.parts.as_mut().expect(IS_OPEN);
        parts.with_transaction_mut(|open| Box::pin(open.take().expect(IS_OPEN).commit()) as _)
    }

    pub(crate) fn rollback(&mut self) -> BoxFuture<'_, Result<()>> {
        let parts = self.parts.as_mut().expect(IS_OPEN);
        parts.with_transaction_mut(|open| Box::pin(open.take().expect(IS_OPEN).rollback()) as _)
    }
}

impl<DB: Database> Deref for OwnedTransaction<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        let parts = self.parts.as_ref().expect(IS_OPEN);
        parts.borrow_transaction().as_deref().expect(IS_OPEN)
    }
}

impl<DB: Database> DerefMut for OwnedTransaction<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        let parts = self.parts.as_mut().expect(IS_OPEN);
        parts.with_transaction_mut(|open| open.as_deref_mut().expect(IS_OPEN))
    }
}

impl<DB: Database> Drop for OwnedTransaction<DB> {
    fn drop(&mut self) {
        if let (Some(parts), true) = (self.parts.take(), self.closes_on_drop) {
            parts.into_heads().connection.close_on_drop();
        }
    }
}
