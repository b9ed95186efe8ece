//! Sends a batch to an axum app with no socket, as an integration test would.

use axum::extract::Path;
use axum::http::{Request, StatusCode};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_http_batch::client::BatchRequest;
use tower_http_batch::{BatchLayer, RouterExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let app = Router::new()
        .route(
            "/items/{id}",
            get(async |Path(id): Path<u32>| Json(json!({"id": id}))),
        )
        .route(
            "/items",
            post(async |item: Json<Value>| (StatusCode::CREATED, item)),
        )
        .with_batch(BatchLayer::new());

    let answers = BatchRequest::json("/batch")
        .get("/items/1")
        .call(Request::post("/items").body(json!({"name": "kettle"}))?)
        .get("/missing")
        .send(app)
        .await?;

    for (index, answer) in answers.iter().enumerate() {
        match answer {
            Some(answer) => println!("call {index}: {}", answer.status()),
            None => println!("call {index}: not answered"),
        }
    }
    Ok(())
}
