//! A server with the manual's starting configuration, and its layers in the recommended order.

#[path = "../../../examples/recommended/mod.rs"]
mod configuration;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use tower_http::compression::CompressionLayer;
use tower_http_batch::{NoBatchLayer, RouterExt};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

type Rows = Arc<Mutex<Vec<String>>>;

#[derive(Clone)]
struct User(String);

async fn authenticate(
    session: Session,
    mut request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let name = match request.headers().get("authorization") {
        Some(token) => token.to_str().ok().map(str::to_owned),
        None => session.get("user").await.unwrap(),
    };
    let user = User(name.ok_or(StatusCode::UNAUTHORIZED)?);
    request.extensions_mut().insert(user);
    Ok(next.run(request).await)
}

async fn me(Extension(User(name)): Extension<User>) -> String {
    tokio::time::sleep(Duration::from_millis(50)).await;
    name
}

async fn write(State(rows): State<Rows>, Extension(User(name)): Extension<User>, text: String) {
    rows.lock().unwrap().push(format!("{text} by {name}"));
}

async fn take_rows(State(rows): State<Rows>) -> Json<Vec<String>> {
    Json(std::mem::take(&mut rows.lock().unwrap()))
}

async fn log_in(session: Session, Path(name): Path<String>) {
    session.insert("user", name).await.unwrap();
}

pub(crate) fn app() -> Router {
    Router::new()
        .route("/me", get(me))
        .route("/rows", post(write))
        .route_layer(from_fn(authenticate))
        .route("/written", get(take_rows))
        .route("/login/{name}", post(log_in).layer(NoBatchLayer::new()))
        .with_state(Rows::default())
        .with_batch(configuration::batch_layer())
        .layer(SessionManagerLayer::new(MemoryStore::default()))
        .layer(CompressionLayer::new())
}
