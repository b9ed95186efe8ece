//! The cases on the PostgreSQL server at `POSTGRES_URL`, each in a schema of its own.

mod cases;
#[path = "cases/shared_work.rs"]
mod shared_work;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cases::app::*;
use sqlx::AssertSqlSafe;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};

type Db = sqlx::Postgres;

/// Whether a failed statement fails its transaction.
const ERRORS_ABORT: bool = true;

/// A pool on a new schema, and that schema's name.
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
async fn the_answer_does_not_wait_for_a_statement_that_its_deadline_has_cut_off() {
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
