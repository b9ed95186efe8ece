//! An app whose handlers are written as for sqlx's own pool.

use std::any::Any;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::post;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use sqlx::{Acquire, AssertSqlSafe, Executor, Row, SqlSafeStr, SqlStr, Statement};
use tower_http_batch::client::{BatchRequest, BatchResponse};
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_http_batch_sqlx::Pool;

use crate::Db;

const INSERT: &str = "INSERT INTO items (name) VALUES ($1)";
const NAMES: &str = "SELECT name FROM items ORDER BY name";

/// A relay delays the reply to a statement that has this name in it.
pub(crate) const SLOW_TO_PREPARE: &str = "slow_to_prepare";

/// Writes the parameter `$1` as the database wants it.
fn sql(text: &str) -> SqlStr {
    AssertSqlSafe(text.replace("$1", crate::PARAMETER)).into_sql_str()
}

pub(crate) async fn insert(db: impl Executor<'_, Database = Db>, name: &str) -> sqlx::Result<()> {
    sqlx::query(sql(INSERT))
        .bind(name)
        .execute(db)
        .await
        .map(drop)
}

fn insert_in_transaction<'c>(
    db: impl Acquire<'c, Database = Db> + Send + 'c,
    name: &'c str,
) -> impl Future<Output = sqlx::Result<()>> + Send + 'c {
    let begin = db.begin();
    async move {
        let mut transaction = begin.await?;
        insert(&mut *transaction, name).await?;
        transaction.commit().await
    }
}

/// The ways in which a handler can store only its name, and then respond with 2xx.
pub(crate) const WAYS: [&str; 14] = [
    "execute",
    "fetch",
    "macro",
    "prepare",
    "acquire",
    "begin",
    "nested",
    "undo",
    "join",
    "join-held",
    "stream",
    "parked",
    "catch-own",
    "body",
];

/// The ways in which a handler can end the transaction. They store nothing, and the number at the
/// end of their name selects the statement.
pub(crate) const ENDING_WAYS: [&str; 3] = ["end", "end-held", "end-own"];

fn committing(name: &str) -> &'static str {
    let number: usize = name.trim_start_matches("row").parse().unwrap();
    crate::COMMITTING[number % crate::COMMITTING.len()]
}

/// Runs a query that has to be prepared, and gives up on it after a moment.
async fn give_up_preparing(db: impl Executor<'_, Database = Db>) {
    let query = sqlx::query(sql(&format!("SELECT $1 AS {SLOW_TO_PREPARE}"))).bind(1);
    let _ = tokio::time::timeout(millis(100), query.fetch_all(db)).await;
}

async fn serve(db: Pool<Db>, way: &str, name: String) -> sqlx::Result<Response> {
    match way {
        "execute" => insert(&db, &name).await?,
        "fetch" => {
            let insert = "INSERT INTO items (name) VALUES ($1) RETURNING name";
            let rows = sqlx::query(sql(insert)).bind(&name).fetch_all(&db).await?;
            assert_eq!(rows[0].get::<String, _>(0), name);
            let read = sqlx::query(sql("SELECT name FROM items WHERE name = $1"));
            read.bind(&name).fetch_one(&db).await?;
        }
        "macro" => crate::insert_by_macro(&db, &name).await?,
        "prepare" => {
            let statement = db.prepare(sql(INSERT)).await?;
            statement.query().bind(&name).execute(&db).await?;
        }
        "acquire" => insert(&mut *db.acquire().await?, &name).await?,
        "begin" => {
            let mut transaction = db.begin().await?;
            insert(&mut *transaction, &name).await?;
            transaction.commit().await?;
        }
        "nested" => insert_in_transaction(&mut db.acquire().await?, &name).await?,
        "undo" => {
            insert(&db, &name).await?;
            let mut transaction = db.begin().await?;
            insert_in_transaction(&mut transaction, &format!("{name} undone")).await?;
            transaction.rollback().await?;
            let mut dropped = db.begin_with("BEGIN").await?;
            insert(&mut *dropped, &format!("{name} dropped")).await?;
        }
        "join" => _ = tokio::try_join!(insert(&db, &name), db.fetch_all(NAMES))?,
        "join-held" => {
            let held = async { insert(&mut *db.acquire().await?, &name).await };
            tokio::try_join!(held, db.fetch_all(NAMES))?;
        }
        "stream" => {
            let mut rows = db.fetch("SELECT 1 UNION ALL SELECT 2");
            rows.try_next().await?;
            insert(&db, &name).await?;
            assert!(rows.try_next().await?.is_some());
        }
        "parked" => {
            let mut reads = stream::iter(0..2)
                .map(|_| db.fetch_all(NAMES))
                .buffered(2)
                .boxed();
            reads.try_next().await?;
            insert(&db, &name).await?;
        }
        "catch-own" => {
            insert(&db, &name).await?;
            assert!(insert(&mut *db.begin().await?, &name).await.is_err());
        }
        "body" => {
            let late = stream::once(async move { insert(&db, &name).await.map(|()| name) });
            let long = stream::iter([Ok("x".repeat(300_000))]);
            return Ok(Body::from_stream(long.chain(late)).into_response());
        }
        "lock-first" | "lock-first-and-begin" => {
            // On MySQL, this returns at the first row, and an error for a later one comes later.
            db.fetch_optional("SELECT name FROM items ORDER BY name FOR UPDATE")
                .await?;
            if way == "lock-first" {
                return Ok(StatusCode::CONFLICT.into_response());
            }
            let _ = db.begin_with(crate::BEGIN_READ_COMMITTED).await;
        }
        "begin-and-undo" => insert(&mut *db.begin().await?, &name).await?,
        "catch" => _ = insert(&db, &name).await,
        "twice" => {
            insert(&db, &name).await?;
            assert!(insert(&db, &name).await.is_err());
        }
        "read-first" => {
            db.fetch_all(NAMES).await?;
            tokio::time::sleep(millis(10)).await;
            insert(&db, &name).await?;
        }
        "hold" => {
            let held = db.begin().await?;
            insert(&db, &name).await?;
            held.commit().await?;
        }
        "leak" => {
            let mut held = db.begin().await?;
            insert(&mut *held, &name).await?;
            tokio::spawn(async {
                tokio::time::sleep(millis(3000)).await;
                held.commit().await
            });
        }
        "end" => _ = db.execute(committing(&name)).await,
        "end-held" => _ = db.acquire().await?.execute(committing(&name)).await,
        "end-own" => _ = db.begin().await?.execute(committing(&name)).await,
        "write-after-error" => {
            let mut transaction = db.begin().await?;
            assert!(insert(&mut *transaction, &name).await.is_err());
            insert(&mut *transaction, "after").await?;
        }
        "book" => {
            let mut transaction = db.begin_with(crate::BEGIN_SERIALIZABLE).await?;
            if !transaction.fetch_all(NAMES).await?.is_empty() {
                return Ok(StatusCode::CONFLICT.into_response());
            }
            tokio::time::sleep(millis(100)).await;
            insert(&mut *transaction, &name).await?;
            transaction.commit().await?;
        }
        "read-committed" => {
            let mut transaction = db.begin_with(crate::BEGIN_READ_COMMITTED).await?;
            insert(&mut *transaction, &name).await?;
            transaction.commit().await?;
        }
        "plain-read" => {
            tokio::time::sleep(millis(50)).await;
            db.get_ref().fetch_all(NAMES).await?;
            insert(&db, &name).await?;
        }
        "give-up" => _ = tokio::time::timeout(millis(100), db.execute(crate::SLOW)).await,
        "give-up-preparing" => give_up_preparing(&db).await,
        "give-up-preparing-held" => give_up_preparing(&mut *db.acquire().await?).await,
        "sql" => _ = db.execute(AssertSqlSafe(name)).await,
        "commented" => {
            let insert = sql(&format!("/* route='%2Fitems' */ {INSERT}"));
            sqlx::query(insert).bind(&name).execute(&db).await?;
        }
        "plain" => insert(db.get_ref(), &name).await?,
        "spawn" => tokio::spawn(async move { insert(&db, &name).await })
            .await
            .unwrap()?,
        "form" => {
            insert(&db, &name).await?;
            return Ok(Redirect::to("/items").into_response());
        }
        "fail" => return Ok(StatusCode::CONFLICT.into_response()),
        "panic" => panic!("the handler fails"),
        "sleep" => std::future::pending().await,
        _ => unreachable!("{way}"),
    }
    Ok(StatusCode::CREATED.into_response())
}

async fn handler(
    State(db): State<Pool<Db>>,
    Path((way, name)): Path<(String, String)>,
) -> Response {
    let failed = |error: sqlx::Error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string());
    serve(db, &way, name).await.map_err(failed).into_response()
}

pub(crate) fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Fails the test if `work` hangs.
pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(millis(25_000), work)
        .await
        .expect("it hangs")
}

pub(crate) fn statuses(responses: &BatchResponse) -> Vec<u16> {
    let status = |response: Option<&http::Response<_>>| response.map_or(0, |a| a.status().as_u16());
    responses.iter().map(status).collect()
}

pub(crate) struct App {
    pub(crate) db: Pool<Db>,
    pub(crate) router: Router,
    _database: Box<dyn Any + Send + Sync>,
}

impl App {
    /// It serves `POST /{way}/{name}`, and batches at `/batch` and `/$batch`.
    pub(crate) async fn new(connections: u32, set: impl Fn(BatchLayer) -> BatchLayer) -> Self {
        let (pool, database) = crate::connect(connections).await;
        pool.execute(
            "CREATE TABLE items (name VARCHAR(80) PRIMARY KEY); CREATE TABLE attempts (n INT)",
        )
        .await
        .unwrap();
        let mut app = Self {
            db: Pool::new(pool),
            router: Router::new(),
            _database: Box::new(database),
        };
        app.set_layer(set);
        app
    }

    pub(crate) fn set_layer(&mut self, set: impl Fn(BatchLayer) -> BatchLayer) {
        let layer = BatchLayer::new().endpoint("/$batch", OData::new());
        self.router = Router::new()
            .route("/{way}/{name}", post(handler))
            .with_state(self.db.clone())
            .with_batch(set(layer.transactions(self.db.clone())));
    }

    pub(crate) async fn send(
        &self,
        batch: BatchRequest,
        calls: &[impl AsRef<str>],
    ) -> BatchResponse {
        let add = |batch: BatchRequest, call: &_| {
            batch.post(format!("/{}", AsRef::<str>::as_ref(call)), ())
        };
        soon(calls.iter().fold(batch, add).send(self.router.clone()))
            .await
            .unwrap()
    }

    pub(crate) async fn atomic(&self, calls: &[impl AsRef<str>]) -> Vec<u16> {
        statuses(
            &self
                .send(BatchRequest::json("/batch").atomic(), calls)
                .await,
        )
    }

    pub(crate) async fn rows(&self) -> Vec<String> {
        let names = sqlx::query_scalar(NAMES).fetch_all(self.db.get_ref());
        soon(names).await.unwrap()
    }

    pub(crate) async fn clear(&self) {
        self.db.execute("DELETE FROM items").await.unwrap();
    }

    /// Checks that all connections can be acquired at once, and that none is in a transaction.
    pub(crate) async fn assert_pool_is_whole(&self) {
        let pool = self.db.get_ref();
        let all = (0..pool.options().get_max_connections()).map(|_| pool.acquire());
        for connection in soon(try_join_all(all)).await.unwrap() {
            assert!(
                !sqlx::Connection::is_in_transaction(&*connection),
                "{connection:?}"
            );
        }
    }
}

/// Each way in which the layer can run calls.
pub(crate) const MODES: [fn(BatchLayer) -> BatchLayer; 3] = [
    |layer| layer,
    BatchLayer::spawn_calls,
    |layer| layer.stream_answers(8),
];
