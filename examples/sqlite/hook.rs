//! Transactions on one rusqlite connection.

use std::sync::{Arc, Mutex as SyncMutex};

use axum::Extension;
use axum::http::request::Parts;
use rusqlite::Connection;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tower_http_batch::format::Transactions;

/// What a handler extracts to take part in its call's group.
pub(crate) type InGroup = Option<Extension<Transaction>>;

#[derive(Clone)]
pub(crate) struct Database(pub(crate) Arc<Mutex<Connection>>);

/// Holds the one connection for a group, so that no other request joins its transaction.
#[derive(Clone)]
pub(crate) struct Transaction(Arc<SyncMutex<Option<OwnedMutexGuard<Connection>>>>);

impl Transaction {
    fn with<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        let guard = self
            .0
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        work(guard.as_ref().ok_or(rusqlite::Error::InvalidQuery)?)
    }

    fn end(&self, sql: &str) -> rusqlite::Result<()> {
        self.with(|connection| connection.execute_batch(sql))?;
        self.0
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
            .take();
        Ok(())
    }
}

impl Transactions for Database {
    type Transaction = Transaction;
    type Error = rusqlite::Error;

    async fn begin(&self, _envelope: &Parts) -> rusqlite::Result<Transaction> {
        let connection = Arc::clone(&self.0).lock_owned().await;
        connection.execute_batch("BEGIN")?;
        Ok(Transaction(Arc::new(SyncMutex::new(Some(connection)))))
    }

    async fn commit(&self, transaction: Transaction) -> rusqlite::Result<()> {
        transaction.end("COMMIT")
    }

    async fn rollback(&self, transaction: Transaction) -> rusqlite::Result<()> {
        transaction.end("ROLLBACK")
    }
}

impl Database {
    pub(crate) fn in_memory(tables: &str) -> rusqlite::Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(tables)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    /// Does `work` within the group's transaction if there is one.
    pub(crate) async fn with<T>(
        &self,
        group: InGroup,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        match group {
            Some(transaction) => transaction.with(work),
            None => work(&*self.0.lock().await),
        }
    }
}
