//! The cases on the MariaDB server at `MARIADB_URL`, each in a database of its own.

mod cases;
#[path = "cases/relay.rs"]
mod relay;
#[path = "cases/servers.rs"]
mod servers;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::post;
use cases::app::*;
use sqlx::mysql::{MySqlConnectOptions, MySqlPoolOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor};
use tower_http_batch::client::{AnswerExt, BatchRequest};
use tower_http_batch::{BatchLayer, RouterExt};

type Db = sqlx::MySql;

/// Whether a failed statement fails its transaction.
const ERRORS_ABORT: bool = false;
const HAS_ONE_WRITER: bool = false;
const PARAMETER: &str = "?";
/// Statements that commit the transaction that they run in. The last of them fail.
const COMMITTING: &[&str] = &[
    "COMMIT",
    "BEGIN; SELECT 1; COMMIT",
    "TRUNCATE attempts",
    "COMMIT; SELECT * FROM missing",
    "DROP TABLE missing",
];
/// The round trips of a call that inserts a row in a transaction of its own.
const ROUND_TRIPS_WITH_BEGIN: usize = 3;
/// Gives a row for each of the test's connections that is in a transaction.
const OPEN_TRANSACTIONS: &str = "SELECT 1 FROM information_schema.innodb_trx \
    JOIN information_schema.processlist ON id = trx_mysql_thread_id WHERE db = database()";
const SLOW: &str = "SELECT SLEEP(30)";
const BEGIN_SERIALIZABLE: &str = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; BEGIN";
const BEGIN_READ_COMMITTED: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN";

/// Returns a pool on a new database, and that database's name.
async fn connect(connections: u32) -> (sqlx::Pool<Db>, String) {
    static DATABASES: AtomicUsize = AtomicUsize::new(0);
    let url = std::env::var("MARIADB_URL").expect("run this through `sqlx/with-mariadb`");
    let name = format!(
        "test_{}_{}",
        std::process::id(),
        DATABASES.fetch_add(1, SeqCst)
    );
    let server: MySqlConnectOptions = url.parse().unwrap();
    let create = AssertSqlSafe(format!("CREATE DATABASE {name}"));
    server
        .connect()
        .await
        .unwrap()
        .execute(create)
        .await
        .unwrap();
    let pool = MySqlPoolOptions::new().max_connections(connections);
    (
        pool.connect_with(server.database(&name)).await.unwrap(),
        name,
    )
}

async fn insert_by_macro(db: &tower_http_batch_sqlx::Pool<Db>, name: &str) -> sqlx::Result<()> {
    let insert = sqlx::query!("INSERT INTO items VALUES (?)", name);
    insert.execute(db).await.map(drop)
}

/// Sends an atomic batch whose second call loses a deadlock, and returns the slots and the rows.
async fn lose_a_deadlock(call: &str) -> (Vec<u16>, String, Vec<String>) {
    let app = App::new(4, |layer| layer).await;
    // The other transaction changes more rows, so the database rolls back the group.
    let mut other = app.db.get_ref().begin().await.unwrap();
    for name in ["b", "c", "d", "e", "f"] {
        insert(&mut *other, name).await.unwrap();
    }
    let close_the_circle = async {
        let waiting = "SELECT 1 FROM information_schema.processlist \
                       WHERE db = database() AND info RLIKE '^(INSERT|SELECT name)' AND time_ms > 200";
        while app.db.fetch_all(waiting).await.unwrap().is_empty() {
            tokio::time::sleep(millis(20)).await;
        }
        insert(&mut *other, "a").await.unwrap();
        other.rollback().await.unwrap();
    };
    let calls = ["execute/a", call];
    let batch = app.send(BatchRequest::json("/batch").atomic(), &calls);
    let (slots, ()) = tokio::join!(batch, soon(close_the_circle));
    (
        statuses(&slots),
        slots[1].text().unwrap().to_owned(),
        app.rows().await,
    )
}

#[tokio::test]
async fn a_deadlock_is_shown_as_the_calls_own_error_and_a_rollback() {
    for call in ["execute/b", "begin/b", "acquire/b"] {
        let (slots, error, rows) = lose_a_deadlock(call).await;

        assert_eq!((slots, rows), (vec![424, 500], vec![]), "{call}");
        assert!(error.contains("Deadlock found"), "{call}: {error}");
    }
}

#[tokio::test]
async fn a_deadlock_that_comes_after_a_querys_first_row_is_shown_as_a_rollback() {
    for (call, expected) in [
        ("lock-first/x", [424, 409]),
        ("lock-first-and-begin/x", [500, 500]),
    ] {
        let (slots, error, rows) = lose_a_deadlock(call).await;

        assert_eq!((slots, rows), (expected.into(), vec![]), "{call}");
        assert!(!error.contains("may remain"), "{call}: {error}");
    }
}

#[tokio::test]
async fn a_write_after_a_caught_deadlock_is_not_shown_as_rolled_back() {
    let (slots, error, rows) = lose_a_deadlock("write-after-error/b").await;

    assert_eq!((slots, rows), (vec![500, 500], vec!["after".to_owned()]));
    assert!(error.contains("may remain"), "{error}");
}

/// Has two groups read, and then lock, check and book one seat. Returns how many have booked it.
async fn bookings(begin: &'static str) -> usize {
    let mut app = App::new(3, |layer| layer).await;
    app.db
        .execute("INSERT INTO attempts VALUES (1)")
        .await
        .unwrap();
    let db = app.db.clone().begin_groups_with(begin);
    let (for_read, for_book) = (db.clone(), db.clone());
    let both_have_read = Arc::new(tokio::sync::Barrier::new(2));
    let read = async move || {
        for_read.fetch_all("SELECT * FROM items").await.unwrap();
        both_have_read.wait().await;
    };
    let book = async move |Path(name): Path<String>| {
        let mut transaction = for_book.begin().await.unwrap();
        transaction
            .execute("SELECT * FROM attempts FOR UPDATE")
            .await
            .unwrap();
        if !transaction
            .fetch_all("SELECT * FROM items")
            .await
            .unwrap()
            .is_empty()
        {
            return StatusCode::CONFLICT;
        }
        insert(&mut *transaction, &name).await.unwrap();
        transaction.commit().await.unwrap();
        StatusCode::OK
    };
    app.router = axum::Router::new()
        .route("/read", post(read))
        .route("/book/{name}", post(book))
        .with_batch(BatchLayer::new().transactions(db));

    tokio::join!(
        app.atomic(&["read", "book/a"]),
        app.atomic(&["read", "book/b"])
    );
    app.rows().await.len()
}

#[tokio::test]
async fn lock_check_and_write_books_once_only_in_read_committed_groups() {
    assert_eq!(bookings(BEGIN_READ_COMMITTED).await, 1);
    assert_eq!(bookings("BEGIN").await, 2);
}

#[tokio::test]
async fn a_pool_that_has_not_chosen_an_isolation_level_warns_once() {
    for (begin, expected) in [(None, 1), (Some("BEGIN"), 0)] {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap());
        // With only one subscriber, another test's thread could turn the warning off for all.
        let _second = tracing::Dispatch::new(tracing_subscriber::registry());
        let _default = tracing::subscriber::set_default(subscriber.finish());
        let mut app = App::new(2, |layer| layer).await;
        if let Some(begin) = begin {
            app.db = app.db.begin_groups_with(begin);
            app.set_layer(|layer| layer);
        }

        app.atomic(&["execute/a"]).await;
        app.atomic(&["execute/b"]).await;

        let text = std::fs::read_to_string(log.path()).unwrap();
        assert_eq!(
            text.matches("begin_groups_with").count(),
            expected,
            "{begin:?}"
        );
    }
}
