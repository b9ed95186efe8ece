//! A FHIR server on SQLite that accepts `batch` and `transaction` Bundles, as a custom format.

mod bundle;
mod format;
#[path = "../sqlite/hook.rs"]
mod hook;
mod store;

use tower_http_batch::{BatchLayer, RouterExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let database = hook::Database::in_memory(store::TABLES)?;
    let batches = BatchLayer::empty()
        .endpoint("/fhir", format::Bundles)
        .endpoint("/fhir/", format::Bundles)
        .transactions(database.clone());
    let app = store::routes(database).with_batch(batches);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/fhir", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
