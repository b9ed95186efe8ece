//! Sends two atomicity groups to an app on SQLite. The second fails, and leaves no row.

mod sqlite;

use axum::body::{Body, to_bytes};
use serde_json::json;
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt, format::OData};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let database = sqlite::Database::open()?;
    let odata = OData::new().transactions(database.clone());
    let app = database
        .routes()
        .with_batch(BatchLayer::empty().endpoint("/$batch", odata));

    let batch = json!({"requests": [
        {"id": "1", "atomicityGroup": "a", "method": "post", "url": "Customers", "body": "first"},
        {"id": "2", "atomicityGroup": "a", "method": "post", "url": "$1/Orders"},
        {"id": "3", "atomicityGroup": "b", "method": "post", "url": "Customers", "body": "twice"},
        {"id": "4", "atomicityGroup": "b", "method": "post", "url": "Customers", "body": "twice"},
    ]});
    let request = http::Request::post("/$batch").header("content-type", "application/json");
    let response = app
        .oneshot(request.body(Body::from(batch.to_string()))?)
        .await?;
    let answer: serde_json::Value =
        serde_json::from_slice(&to_bytes(response.into_body(), 1 << 20).await?)?;
    println!("{answer:#}\nrows: {}", database.rows().await?);
    Ok(())
}
