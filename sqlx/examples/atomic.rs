//! Sends two atomic batches to an app on SQLite. The second fails, and leaves no row.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use sqlx::Sqlite;
use tower_http_batch::client::BatchRequest;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_http_batch_sqlx::Pool;

async fn add(State(db): State<Pool<Sqlite>>, name: String) -> StatusCode {
    let insert = sqlx::query("INSERT INTO items (name) VALUES ($1)").bind(name);
    match insert.execute(&db).await {
        Ok(_) => StatusCode::CREATED,
        Err(_) => StatusCode::CONFLICT,
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Pool::new(sqlx::SqlitePool::connect("sqlite::memory:").await?);
    sqlx::query("CREATE TABLE items (name TEXT UNIQUE)")
        .execute(&db)
        .await?;
    let app = Router::new()
        .route("/items", post(add))
        .with_state(db.clone())
        .with_batch(BatchLayer::new().transactions(db.clone()));

    for [first, second] in [["teapot", "kettle"], ["cup", "teapot"]] {
        let batch = BatchRequest::json("/batch").atomic();
        let batch = batch.post("/items", first).post("/items", second);
        let answers = batch.send(app.clone()).await?;
        let rows: i64 = sqlx::query_scalar("SELECT count(*) FROM items")
            .fetch_one(&db)
            .await?;
        let [first, second] = [0, 1].map(|call| answers[call].status().as_u16());
        println!("{first} {second}: {rows} rows");
    }
    Ok(())
}
