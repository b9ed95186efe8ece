//! Reads 100 notes in one batch from the PostgreSQL server at `POSTGRES_URL`, and counts the queries.
//!
//! Run it as `sqlx/with-postgres cargo run --example shared_work`.

mod app;
mod queries;

use tower_http_batch::BatchLayer;
use tower_http_batch::client::BatchRequest;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("POSTGRES_URL").map_err(|_| "run this through `sqlx/with-postgres`")?;
    let db = app::Db::new(sqlx::PgPool::connect(&url).await?);
    sqlx::raw_sql(app::TABLES).execute(&db).await?;
    let app = app::app(db.clone(), BatchLayer::new().transactions(db));

    let batch = BatchRequest::multipart("/batch").header("authorization", "Bearer ada");
    let batch = (1..=100).fold(batch, |batch, id| batch.get(format!("/notes/{id}")));
    let (answers, queries) = queries::counted(batch.send(app)).await;
    println!("{:#?}\n100 calls took {queries} queries", answers?);
    Ok(())
}
