//! An app on SQLite whose OData groups are transactions.

use std::sync::{Arc, Mutex as SyncMutex};

use axum::extract::{Path, State};
use axum::http::{StatusCode, header, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use rusqlite::Connection;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tower_http_batch::format::Transactions;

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
    pub(crate) fn open() -> rusqlite::Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(
            "PRAGMA foreign_keys = ON;
             CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
             CREATE TABLE orders (customer REFERENCES customers DEFERRABLE INITIALLY DEFERRED);",
        )?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    pub(crate) async fn rows(&self) -> rusqlite::Result<i64> {
        let sql = "SELECT (SELECT count(*) FROM customers) + (SELECT count(*) FROM orders)";
        self.0.lock().await.query_row(sql, [], |row| row.get(0))
    }

    /// Inserts within the group's transaction if there is one.
    async fn insert(
        &self,
        group: InGroup,
        sql: &str,
        value: impl rusqlite::ToSql,
    ) -> Result<i64, StatusCode> {
        let insert = |connection: &Connection, value| {
            connection
                .execute(sql, [value])
                .map(|_| connection.last_insert_rowid())
        };
        let id = match group {
            Some(transaction) => transaction.with(|connection| insert(connection, value)),
            None => insert(&*self.0.lock().await, value),
        };
        id.map_err(|_| StatusCode::CONFLICT)
    }

    /// `POST /Customers` takes a name, and `POST /Customers/{id}/Orders` nothing.
    pub(crate) fn routes(&self) -> Router {
        Router::new()
            .route("/Customers", post(add_customer))
            .route("/Customers/{id}/Orders", post(add_order))
            .with_state(self.clone())
    }
}

type InGroup = Option<Extension<Transaction>>;

async fn add_customer(
    State(db): State<Database>,
    group: InGroup,
    name: String,
) -> Result<Response, StatusCode> {
    let id = db
        .insert(group, "INSERT INTO customers (name) VALUES (?)", name)
        .await?;
    Ok((
        StatusCode::CREATED,
        [(header::LOCATION, format!("Customers/{id}"))],
    )
        .into_response())
}

async fn add_order(
    State(db): State<Database>,
    group: InGroup,
    Path(id): Path<i64>,
) -> Result<StatusCode, StatusCode> {
    db.insert(group, "INSERT INTO orders VALUES (?)", id)
        .await?;
    Ok(StatusCode::CREATED)
}
