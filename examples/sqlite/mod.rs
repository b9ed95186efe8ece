//! An app on SQLite whose OData groups are transactions.

mod hook;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
pub(crate) use hook::Database;
use hook::InGroup;

impl Database {
    pub(crate) fn open() -> rusqlite::Result<Self> {
        Self::in_memory(
            "PRAGMA foreign_keys = ON;
             CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
             CREATE TABLE orders (customer REFERENCES customers DEFERRABLE INITIALLY DEFERRED);",
        )
    }

    pub(crate) async fn rows(&self) -> rusqlite::Result<i64> {
        let sql = "SELECT (SELECT count(*) FROM customers) + (SELECT count(*) FROM orders)";
        self.0.lock().await.query_row(sql, [], |row| row.get(0))
    }

    async fn insert(
        &self,
        group: InGroup,
        sql: &str,
        value: impl rusqlite::ToSql,
    ) -> Result<i64, StatusCode> {
        let id = self
            .with(group, |connection| connection.prepare(sql)?.insert([value]))
            .await;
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
