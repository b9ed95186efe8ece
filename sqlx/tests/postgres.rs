//! The cases on the PostgreSQL server at `POSTGRES_URL`, each in a schema of its own.

mod cases;
#[path = "cases/relay.rs"]
mod relay;
#[path = "cases/row_security.rs"]
mod row_security;
#[path = "cases/servers.rs"]
mod servers;
#[path = "cases/shared_work.rs"]
mod shared_work;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cases::app::*;
use sqlx::postgres::{PgAdvisoryLock, PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, Executor};
use tower_http_batch::client::{AnswerExt, BatchRequest};
use tower_http_batch::{BatchLayer, RouterExt};

type Db = sqlx::Postgres;

/// Whether a failed statement fails its transaction.
const ERRORS_ABORT: bool = true;
const HAS_ONE_WRITER: bool = false;
const PARAMETER: &str = "$1";
/// Statements that commit the transaction that they run in. The last of them fails.
const COMMITTING: &[&str] = &[
    "COMMIT",
    "BEGIN; SELECT 1; COMMIT",
    "COMMIT AND CHAIN",
    "COMMIT; SELECT * FROM missing",
];
/// The round trips of a call that inserts a row in a transaction of its own.
const ROUND_TRIPS_WITH_BEGIN: usize = 2;
/// Gives a row for each lock that another connection of the test holds.
const OPEN_TRANSACTIONS: &str = "SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid) \
    WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()";
const SLOW: &str = "SELECT pg_sleep(600)";
const BEGIN_SERIALIZABLE: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";
const BEGIN_READ_COMMITTED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Returns a pool on a new schema, and that schema's name.
async fn connect(connections: u32) -> (sqlx::Pool<Db>, String) {
    static SCHEMAS: AtomicUsize = AtomicUsize::new(0);
    let url = std::env::var("POSTGRES_URL").expect("run this through `sqlx/with-postgres`");
    let schema = format!(
        "test_{}_{}",
        std::process::id(),
        SCHEMAS.fetch_add(1, SeqCst)
    );
    let server: PgConnectOptions = url.parse().unwrap();
    let server = server
        .options([("search_path", &schema)])
        .application_name(&schema);
    let pool = PgPoolOptions::new().max_connections(connections);
    let pool = pool.connect_with(server).await.unwrap();
    let create = AssertSqlSafe(format!("CREATE SCHEMA {schema}"));
    sqlx::query(create).execute(&pool).await.unwrap();
    (pool, schema)
}

async fn insert_by_macro(db: &tower_http_batch_sqlx::Pool<Db>, name: &str) -> sqlx::Result<()> {
    let insert = sqlx::query!("INSERT INTO items (name) VALUES ($1)", name);
    insert.execute(db).await.map(drop)
}

/// Makes the insert of the name `odd` run `statement` first.
async fn on_odd_insert(app: &App, statement: &str) {
    let trigger = format!(
        "CREATE FUNCTION odd() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statement}; RETURN NEW; END $$;
         CREATE TRIGGER odd BEFORE INSERT ON items FOR EACH ROW WHEN (NEW.name = 'odd') EXECUTE FUNCTION odd()"
    );
    sqlx::raw_sql(AssertSqlSafe(trigger))
        .execute(&app.db)
        .await
        .unwrap();
}

#[tokio::test]
async fn the_response_does_not_wait_for_a_statement_that_its_deadline_has_cut_off() {
    let app = App::new(2, |layer| layer.group_timeout(millis(500))).await;
    on_odd_insert(&app, "PERFORM pg_sleep(600)").await;
    let slots = app.atomic(&["execute/a", "execute/odd"]).await;
    assert_eq!((slots, app.rows().await), (vec![424, 504], vec![]));
}

#[tokio::test]
async fn a_connection_that_is_lost_leaves_no_row() {
    let app = App::new(2, |layer| layer).await;
    on_odd_insert(&app, "PERFORM pg_terminate_backend(pg_backend_pid())").await;
    let slots = app.atomic(&["execute/a", "catch/odd"]).await;
    assert_eq!((slots, app.rows().await), (vec![500, 500], vec![]));
    app.assert_pool_is_whole().await;
}

/// Sends an atomic batch whose `COMMIT` runs `statement`, and returns its one slot.
async fn slot_after_commit_that_runs(statement: &str) -> String {
    let app = App::new(2, |layer| layer).await;
    let trigger = format!(
        "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statement}; RETURN NEW; END $$;
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON items INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()"
    );
    sqlx::raw_sql(AssertSqlSafe(trigger))
        .execute(&app.db)
        .await
        .unwrap();
    let slots = app
        .send(BatchRequest::json("/batch").atomic(), &["execute/a"])
        .await;
    assert_eq!(
        (statuses(&slots), app.rows().await),
        (vec![500], vec![]),
        "{statement}"
    );
    slots[0].text().unwrap().to_owned()
}

#[tokio::test]
async fn a_fatal_reply_to_commit_is_an_unknown_outcome() {
    for statement in [
        "PERFORM pg_terminate_backend(pg_backend_pid())",
        "RAISE SQLSTATE '08006'",
        "RAISE SQLSTATE '40003'",
    ] {
        let slot = slot_after_commit_that_runs(statement).await;

        assert!(slot.contains("may remain"), "{statement}: {slot}");
    }
}

#[tokio::test]
async fn a_commit_that_the_database_rejects_is_a_rollback() {
    for statement in ["RAISE SQLSTATE '23505'", "RAISE SQLSTATE '40001'"] {
        let slot = slot_after_commit_that_runs(statement).await;

        assert!(slot.contains("it was rolled back"), "{statement}: {slot}");
    }
}

#[tokio::test]
async fn an_advisory_lock_does_not_return_to_the_pool_after_a_failed_statement() {
    let mut app = App::new(2, |layer| layer).await;
    let db = app.db.clone();
    let lock_and_fail = async move || {
        let connection = db.acquire().await.unwrap();
        let mut locked = PgAdvisoryLock::new("job")
            .acquire(connection)
            .await
            .unwrap();
        locked
            .as_mut()
            .execute("SELECT * FROM missing")
            .await
            .is_ok()
            .to_string()
    };
    let router = axum::Router::new().fallback(lock_and_fail);
    app.router = router.with_batch(BatchLayer::new().transactions(app.db.clone()));

    let slots = app.atomic(&["job"]).await;

    assert_eq!(slots, [500]);
    servers::until_nothing_is_locked(&app).await;
}
