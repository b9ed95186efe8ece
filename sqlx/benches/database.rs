//! What a batch gains on PostgreSQL: the time and the queries that it takes to read 100 notes.
//!
//! Run it as `sqlx/with-postgres cargo bench --bench database`. With `batch` or `bulk` as its
//! argument, it only sends that request 500 times, for a profiler.

#[path = "../examples/shared_work/app.rs"]
mod app;
#[path = "../examples/shared_work/queries.rs"]
mod queries;

use std::time::Instant;

use app::{Db, Note, User};
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{Path, State};
use axum::http::{Request, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures_util::future::join_all;
use sqlx::postgres::PgPoolOptions;
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt};

const NOTES: i64 = 100;

/// Returns the app as it is usually written, with a session query and a row query for each request,
/// and with the bulk endpoint that its author would add by hand.
fn plain(db: Db) -> Router {
    Router::new()
        .route("/notes/{id}", get(read_one))
        .route("/notes", post(read_many))
        .layer(from_fn_with_state(db.clone(), app::authenticate))
        .with_state(db)
}

async fn read_one(
    Extension(User(user)): Extension<User>,
    State(db): State<Db>,
    Path(id): Path<i64>,
) -> Result<Json<Note>, StatusCode> {
    let note = sqlx::query_as::<_, Note>("SELECT id, owner, text FROM example_notes WHERE id = $1");
    let note = note
        .bind(id)
        .fetch_optional(&db)
        .await
        .map_err(app::failed)?;
    let note = note.filter(|note| note.owner == user);
    note.map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn read_many(
    Extension(User(user)): Extension<User>,
    State(db): State<Db>,
    Json(ids): Json<Vec<i64>>,
) -> Result<Json<Vec<Note>>, StatusCode> {
    let mut notes = app::notes_by_id(&db, &ids).await?;
    notes.retain(|note| note.owner == user);
    Ok(Json(notes))
}

/// One way to read all the notes. Its requests are sent at once.
#[derive(Clone)]
struct Way {
    app: Router,
    requests: Vec<Request<Bytes>>,
}

impl Way {
    fn singles(app: Router) -> Self {
        let request = |id| signed(Request::get(format!("/notes/{id}")), String::new());
        let requests = (1..=NOTES).map(request).collect();
        Self { app, requests }
    }

    fn post(app: Router, path: &str, media: &str, body: String) -> Self {
        let request = Request::post(path).header("content-type", media);
        Self {
            app: app.with_state(()),
            requests: vec![signed(request, body)],
        }
    }

    fn batch(app: Router) -> Self {
        let part = |id| {
            format!(
                "--b\r\nContent-Type: application/http\r\n\r\nGET /notes/{id} HTTP/1.1\r\n\r\n\r\n"
            )
        };
        let body = (1..=NOTES).map(part).collect::<String>() + "--b--\r\n";
        Self::post(app, "/batch", "multipart/mixed; boundary=b", body)
    }

    async fn read(&self) -> Vec<Bytes> {
        let send = async |request: &Request<Bytes>| {
            let response = self.app.clone().oneshot(request.clone().map(Body::from));
            to_bytes(response.await.unwrap().into_body(), usize::MAX)
                .await
                .unwrap()
        };
        join_all(self.requests.iter().map(send)).await
    }

    /// Checks that it gets every note, too.
    async fn queries(&self) -> usize {
        let (bodies, queries) = queries::counted(self.read()).await;
        let text = String::from_utf8(bodies.concat()).unwrap();
        assert_eq!(text.matches("\"note ").count(), NOTES as usize);
        queries
    }

    /// Returns the median of its time over that of `other`. They take turns for three seconds.
    async fn over(&self, other: &Self) -> f64 {
        let (mut ratios, began) = (Vec::new(), Instant::now());
        while began.elapsed().as_secs() < 3 {
            let start = Instant::now();
            self.read().await;
            let middle = Instant::now();
            other.read().await;
            ratios.push((middle - start).div_duration_f64(middle.elapsed()));
        }
        ratios.sort_by(f64::total_cmp);
        ratios[ratios.len() / 2]
    }
}

fn signed(request: http::request::Builder, body: String) -> Request<Bytes> {
    request
        .header("authorization", "Bearer ada")
        .body(body.into())
        .unwrap()
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("POSTGRES_URL").map_err(|_| "run this through `sqlx/with-postgres`")?;
    let db = Db::new(
        PgPoolOptions::new()
            .max_connections(8)
            .connect(&url)
            .await?,
    );
    sqlx::raw_sql(app::TABLES).execute(&db).await?;

    let singles = Way::singles(plain(db.clone()));
    let ids = serde_json::to_string(&Vec::from_iter(1..=NOTES))?;
    let bulk = Way::post(plain(db.clone()), "/notes", "application/json", ids);
    let unshared = Way::batch(plain(db.clone()).with_batch(BatchLayer::new()));
    let shared = Way::batch(app::app(db.clone(), BatchLayer::new()));
    let starved = Way::batch(app::app(db, BatchLayer::new().concurrency(8)));

    if let Some(name) = std::env::args().nth(1).filter(|name| name != "--bench") {
        let way = if name == "bulk" { &bulk } else { &shared };
        for _ in 0..500 {
            way.read().await;
        }
        return Ok(());
    }
    println!("{:40} queries, time over single requests", "");
    for (name, way) in [
        ("single requests", &singles),
        ("a batch", &unshared),
        ("a batch that shares work", &shared),
        ("the same with concurrency(8)", &starved),
        ("a bulk endpoint", &bulk),
    ] {
        println!(
            "{name:40} {:3} {:.3}",
            way.queries().await,
            way.over(&singles).await
        );
    }
    println!(
        "a batch that shares work, over the bulk endpoint: {:.2}",
        shared.over(&bulk).await
    );
    Ok(())
}
