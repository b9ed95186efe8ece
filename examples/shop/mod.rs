//! The small app that the examples serve.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

type Items = Arc<Mutex<BTreeMap<u64, Value>>>;

/// `POST /items`, and `GET` and `DELETE /items/{id}`. Item 1 exists.
pub(crate) fn app() -> Router {
    let items = BTreeMap::from([(1, json!({"id": 1, "name": "teapot"}))]);
    Router::new()
        .route("/items", post(create))
        .route("/items/{id}", get(read).delete(delete))
        .with_state(Arc::new(Mutex::new(items)))
}

async fn create(State(items): State<Items>, Json(new): Json<Value>) -> (StatusCode, Json<Value>) {
    let mut items = items.lock().unwrap();
    let id = items.last_key_value().map_or(1, |(id, _)| id + 1);
    let item = json!({"id": id, "name": new["name"]});
    items.insert(id, item.clone());
    (StatusCode::CREATED, Json(item))
}

async fn read(State(items): State<Items>, Path(id): Path<u64>) -> Result<Json<Value>, StatusCode> {
    items
        .lock()
        .unwrap()
        .get(&id)
        .cloned()
        .map(Json)
        .ok_or(StatusCode::NOT_FOUND)
}

async fn delete(State(items): State<Items>, Path(id): Path<u64>) -> StatusCode {
    match items.lock().unwrap().remove(&id) {
        Some(_) => StatusCode::NO_CONTENT,
        None => StatusCode::NOT_FOUND,
    }
}
