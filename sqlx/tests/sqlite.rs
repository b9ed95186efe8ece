//! The cases on SQLite, which needs no server.

mod cases;

use cases::app::*;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};

type Db = sqlx::Sqlite;

/// Whether a failed statement fails its transaction.
const ERRORS_ABORT: bool = false;
const HAS_ONE_WRITER: bool = true;
const PARAMETER: &str = "$1";
/// Statements that commit the transaction that they run in. The last of them fails.
const COMMITTING: &[&str] = &["COMMIT", "END; BEGIN", "COMMIT; SELECT * FROM missing"];
const SLOW: &str =
    "WITH RECURSIVE endless(n) AS (SELECT 1 UNION ALL SELECT n FROM endless) SELECT n FROM endless";
const BEGIN_SERIALIZABLE: &str = "BEGIN IMMEDIATE";
const BEGIN_READ_COMMITTED: &str = "BEGIN";

/// Returns a pool on a new database, and what keeps that database.
async fn connect(connections: u32) -> (sqlx::Pool<Db>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let file = SqliteConnectOptions::new()
        .filename(folder.path().join("test.db"))
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(sqlx::sqlite::SqliteSynchronous::Off)
        .create_if_missing(true);
    let pool = SqlitePoolOptions::new().max_connections(connections);
    (pool.connect_with(file).await.unwrap(), folder)
}

async fn insert_by_macro(db: &tower_http_batch_sqlx::Pool<Db>, name: &str) -> sqlx::Result<()> {
    let insert = sqlx::query!("INSERT INTO items (name) VALUES (?)", name);
    insert.execute(db).await.map(drop)
}

#[tokio::test]
async fn nothing_is_written_after_sqlite_has_rolled_the_group_back_by_itself() {
    let app = App::new(2, |layer| layer).await;
    let rule = "CREATE TRIGGER rule BEFORE INSERT ON items WHEN NEW.name = 'bad'
                BEGIN SELECT RAISE(ROLLBACK, 'bad'); END";
    sqlx::query(rule).execute(&app.db).await.unwrap();
    let slots = app.atomic(&["execute/a", "catch/bad", "execute/b"]).await;
    assert_eq!((slots, app.rows().await), (vec![424, 424, 500], vec![]));
}

#[tokio::test]
async fn a_handler_may_begin_with_begin_immediate() {
    let app = App::new(2, |layer| layer).await;

    assert_eq!(app.atomic(&["book/a"]).await, [201]);
    assert_eq!(app.rows().await, ["a"]);
}

#[tokio::test]
async fn a_query_that_its_handler_has_given_up_on_is_not_read_to_its_end() {
    let app = App::new(1, |layer| layer).await;

    assert_eq!(app.atomic(&["give-up/x", "execute/a"]).await, [201, 201]);
    assert_eq!(app.rows().await, ["a"]);
}
