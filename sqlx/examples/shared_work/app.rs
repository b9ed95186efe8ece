//! An app whose batches look up their session once, and read all their notes in one query.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;
use axum::{Extension, Json, Router};
use dataloader::{BatchFn, non_cached};
use sqlx::Postgres;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_http_batch_sqlx::Group;

pub(crate) type Db = tower_http_batch_sqlx::Pool<Postgres>;

/// Notes 1 to 100 belong to the token `ada`, and note 101 to `bob`.
pub(crate) const TABLES: &str = "
    DROP TABLE IF EXISTS example_sessions, example_notes;
    CREATE TABLE example_sessions (token TEXT PRIMARY KEY, owner BIGINT NOT NULL);
    CREATE TABLE example_notes (id BIGINT PRIMARY KEY, owner BIGINT NOT NULL, text TEXT NOT NULL);
    INSERT INTO example_sessions VALUES ('Bearer ada', 1), ('Bearer bob', 2);
    INSERT INTO example_notes SELECT n, 1 + n / 101, 'note ' || n FROM generate_series(1, 101) n";

pub(crate) fn app(db: Db, batches: BatchLayer) -> Router {
    Router::new()
        .route("/notes/{id}", get(read).put(write))
        .with_state(db.clone())
        // All calls run as the envelope's user, so none may show credentials of its own.
        .with_batch(
            batches
                .pin_header(header::AUTHORIZATION)
                .pin_header(header::COOKIE),
        )
        .layer(from_fn_with_state(db.clone(), add_loader))
        .layer(from_fn_with_state(db, authenticate))
}

#[derive(Clone, Copy)]
pub(crate) struct User(pub(crate) i64);

#[derive(Clone, serde::Serialize, sqlx::FromRow)]
pub(crate) struct Note {
    id: i64,
    #[serde(skip)]
    pub(crate) owner: i64,
    text: String,
}

/// Runs once for a batch, and its calls inherit the `User`.
pub(crate) async fn authenticate(
    State(db): State<Db>,
    mut request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let token = request.headers().get(header::AUTHORIZATION);
    let token = token.and_then(|token| token.to_str().ok());
    let owner = sqlx::query_scalar("SELECT owner FROM example_sessions WHERE token = $1");
    let owner = owner
        .bind(token)
        .fetch_optional(&db)
        .await
        .map_err(failed)?;
    let user = User(owner.ok_or(StatusCode::UNAUTHORIZED)?);
    request.extensions_mut().insert(user);
    Ok(next.run(request).await)
}

/// Gives each request, single or a batch, a loader that ends with it.
async fn add_loader(State(db): State<Db>, mut request: Request, next: Next) -> Response {
    request.extensions_mut().insert(Notes::new(db));
    next.run(request).await
}

/// Each call is authorized by itself.
async fn read(
    Extension(User(user)): Extension<User>,
    notes: Notes,
    Path(id): Path<i64>,
) -> Result<Json<Note>, StatusCode> {
    let note = notes.0.load(id).await?.filter(|note| note.owner == user);
    note.map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn write(
    Extension(User(user)): Extension<User>,
    State(db): State<Db>,
    Path(id): Path<i64>,
    text: String,
) -> Result<StatusCode, StatusCode> {
    let update = sqlx::query("UPDATE example_notes SET text = $1 WHERE id = $2 AND owner = $3");
    let done = update.bind(text).bind(id).bind(user).execute(&db).await;
    match done.map_err(failed)?.rows_affected() {
        0 => Err(StatusCode::NOT_FOUND),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}

type Loaded = Result<Option<Note>, StatusCode>;

/// Combines the reads that wait at the same time. It caches nothing, so a read sees every write
/// that has ended before it.
#[derive(Clone)]
struct Notes(Arc<non_cached::Loader<i64, Loaded, LoadNotes>>);

impl Notes {
    fn new(db: Db) -> Self {
        // The calls of a batch all start before any goes on, so one yield collects their keys.
        let loader = non_cached::Loader::new(LoadNotes(db)).with_yield_count(1);
        Self(Arc::new(loader.with_max_batch_size(1000)))
    }
}

impl FromRequestParts<Db> for Notes {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, db: &Db) -> Result<Self, StatusCode> {
        // A shared query would run in one group's transaction, and also serve the calls of other
        // groups.
        if request.extensions.get::<Group<Postgres>>().is_some() {
            return Ok(Self::new(db.clone()));
        }
        let shared = request.extensions.remove();
        shared.ok_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

struct LoadNotes(Db);

impl BatchFn<i64, Loaded> for LoadNotes {
    /// Every key gets an entry, because the loader panics on a key that has none.
    async fn load(&mut self, ids: &[i64]) -> HashMap<i64, Loaded> {
        let (notes, otherwise) = match notes_by_id(&self.0, ids).await {
            Ok(notes) => (notes, Ok(None)),
            Err(status) => (Vec::new(), Err(status)),
        };
        let missing = ids.iter().map(|&id| (id, otherwise.clone()));
        let found = notes.into_iter().map(|note| (note.id, Ok(Some(note))));
        missing.chain(found).collect()
    }
}

pub(crate) async fn notes_by_id(db: &Db, ids: &[i64]) -> Result<Vec<Note>, StatusCode> {
    let notes = sqlx::query_as("SELECT id, owner, text FROM example_notes WHERE id = ANY($1)");
    notes.bind(ids).fetch_all(db).await.map_err(failed)
}

pub(crate) fn failed(error: sqlx::Error) -> StatusCode {
    tracing::error!(%error, "a query failed");
    StatusCode::INTERNAL_SERVER_ERROR
}
