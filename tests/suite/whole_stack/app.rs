//! An app with the layers that the manual recommends, in the manual's order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use tokio::time::sleep;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;
use tower_http_batch::{NoBatchLayer, RouterExt};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer, SessionStore};

use crate::support::*;

/// The size of what a broken download sends, which is enough for a long body.
pub(super) const BROKEN_KIB: usize = 320;

/// Everything that the app stores.
#[derive(Clone, Default)]
pub(super) struct Storage {
    /// The user who wrote each row, by the id of the request.
    pub(super) rows: Arc<Mutex<BTreeMap<usize, String>>>,
    sessions: MemoryStore,
}

impl Storage {
    /// Returns the entries of the session with this id.
    pub(super) async fn session(&self, id: &str) -> BTreeSet<String> {
        let record = self.sessions.load(&id.parse().unwrap()).await.unwrap();
        let entries = record.unwrap().data.into_iter();
        entries
            .map(|(key, value)| format!("{key}={value}"))
            .collect()
    }
}

#[derive(Clone)]
struct User(String);

pub(super) fn app(storage: Storage, allows_unordered: bool) -> Router {
    let (mut layer, mut visit) = (recommended::batch_layer(), get(take_note));
    if allows_unordered {
        layer = layer.allow_unordered();
        visit = visit.layer(NoBatchLayer::new());
    }
    let members = Router::new()
        .route("/rows/{id}", post(write_row))
        .route("/notes/{id}", post(take_note))
        .route("/visits/{id}", visit)
        .route_layer(from_fn(authorize));
    Router::new()
        .route("/login/{name}", post(log_in).layer(NoBatchLayer::new()))
        .route("/wait/{millis}", get(wait))
        .route("/download/{kib}", get(download))
        .route("/broken", get(broken_download))
        .merge(members)
        .layer(from_fn(authenticate))
        .with_state(storage.clone())
        .with_batch(layer)
        .layer(SessionManagerLayer::new(storage.sessions))
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
}

async fn authenticate(session: Session, mut request: Request, next: Next) -> Response {
    let token = request.headers().get("authorization");
    let name = match token {
        Some(token) => Some(token.to_str().unwrap().to_owned()),
        None => session.get("user").await.unwrap(),
    };
    if let Some(name) = name {
        request.extensions_mut().insert(User(name));
    }
    next.run(request).await
}

async fn authorize(request: Request, next: Next) -> Result<Response, StatusCode> {
    let user = request.extensions().get::<User>();
    user.ok_or(StatusCode::UNAUTHORIZED)?;
    Ok(next.run(request).await)
}

async fn log_in(session: Session, Path(name): Path<String>) -> &'static str {
    session.insert("user", name).await.unwrap();
    "Welcome"
}

/// Responds with the user and the request's headers, except those that differ between two runs.
async fn wait(
    Path(time): Path<u64>,
    user: Option<Extension<User>>,
    mut headers: HeaderMap,
) -> String {
    sleep(millis(time)).await;
    headers.remove("cookie");
    headers.remove("accept-encoding");
    let headers = BTreeSet::from_iter(headers.iter().map(|header| format!("{header:?}")));
    format!("{:?} {headers:?}", user.map(|Extension(User(name))| name))
}

async fn write_row(
    State(storage): State<Storage>,
    Path(id): Path<usize>,
    Extension(User(name)): Extension<User>,
    body: String,
) -> (StatusCode, String) {
    sleep(millis(20)).await;
    let earlier = storage.rows.lock().unwrap().insert(id, name);
    assert_eq!(earlier, None, "row {id} was written twice");
    (StatusCode::CREATED, body)
}

/// Changes the session of a user who has logged in. It starts none for a user with a token.
async fn take_note(session: Session, Path(id): Path<usize>) -> StatusCode {
    if session.is_empty().await {
        return StatusCode::CONFLICT;
    }
    sleep(millis(5)).await;
    session.insert(&format!("note {id}"), true).await.unwrap();
    StatusCode::NO_CONTENT
}

fn pieces(kib: usize) -> impl futures_util::Stream<Item = Result<Bytes, &'static str>> {
    stream::iter(0..kib / 64).map(|piece| Ok(vec![piece as u8; 64 * KIB].into()))
}

async fn download(Path(kib): Path<usize>) -> Body {
    Body::from_stream(pieces(kib).then(async |piece| {
        sleep(millis(1)).await;
        piece
    }))
}

async fn broken_download() -> Body {
    let reset = stream::once(async {
        sleep(millis(3)).await;
        Err("reset")
    });
    Body::from_stream(pieces(BROKEN_KIB).chain(reset))
}
