//! A store of records that accepts batches in Kinto's format, as a custom format.

mod format;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_http_batch::{BatchLayer, RouterExt};

const MAX_CALLS: usize = 25;

/// The records, by their bucket, collection and id.
type Records = Arc<Mutex<BTreeMap<Key, Value>>>;
type Key = (String, String, String);
type Answer = Result<Json<Value>, (StatusCode, Json<Value>)>;

async fn read(State(records): State<Records>, Path(key): Path<Key>) -> Answer {
    found(records.lock().unwrap().get(&key).cloned())
}

async fn write(
    State(records): State<Records>,
    Path(key): Path<Key>,
    Json(record): Json<Value>,
) -> Answer {
    records.lock().unwrap().insert(key, record.clone());
    Ok(Json(record))
}

async fn delete(State(records): State<Records>, Path(key): Path<Key>) -> Answer {
    found(records.lock().unwrap().remove(&key))
}

fn found(record: Option<Value>) -> Answer {
    let error = json!({"code": 404, "message": "no such record"});
    record.map(Json).ok_or((StatusCode::NOT_FOUND, Json(error)))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let settings = Json(json!({"settings": {"batch_max_requests": MAX_CALLS}}));
    let batches = BatchLayer::empty()
        .endpoint("/v1/batch", format::Kinto)
        .max_calls(MAX_CALLS);
    let app = Router::new()
        .route("/v1/", get(settings))
        .route(
            "/v1/buckets/{bucket}/collections/{collection}/records/{id}",
            get(read).put(write).delete(delete),
        )
        .with_state(Records::default())
        .with_batch(batches);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/v1", listener.local_addr()?);
    axum::serve(listener, app).await
}
