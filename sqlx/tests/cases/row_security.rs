//! The manual's recipe for row-level security on PostgreSQL.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::post;
use sqlx::{AssertSqlSafe, Executor};
use tower_http_batch::client::{AnswerExt, BatchRequest};
use tower_http_batch::{BatchLayer, RouterExt};
use tower_http_batch_sqlx::Pool;

use crate::Db;
use crate::cases::app::*;

const RESET: &str = "SET LOCAL app.tenant = ''";

async fn visible(db: impl Executor<'_, Database = Db>) -> String {
    let names = sqlx::query_scalar::<_, String>("SELECT name FROM items");
    names.fetch_all(db).await.unwrap().join(",")
}

/// Returns the rows that it sees within its transaction, and those that it sees afterwards.
async fn as_tenant(State(db): State<Pool<Db>>, Path(tenant): Path<String>) -> String {
    let mut transaction = db.begin().await.unwrap();
    let set = sqlx::query("SELECT set_config('app.tenant', $1, true)").bind(tenant);
    set.execute(&mut *transaction).await.unwrap();
    let within = visible(&mut *transaction).await;
    transaction.commit().await.unwrap();
    format!("{within}|{}", visible(&db).await)
}

/// Returns an app with one connection, and a row for each of the tenants `a` and `b`.
async fn app_with_tenants(configure: fn(Pool<Db>) -> Pool<Db>) -> App {
    let mut app = App::new(1, |layer| layer).await;
    let role = format!(
        "tenant_{}",
        sqlx::query_scalar::<_, String>("SELECT current_schema()::text")
            .fetch_one(&app.db)
            .await
            .unwrap()
    );
    let schema = role.trim_start_matches("tenant_");
    let setup = format!(
        "INSERT INTO items VALUES ('a'), ('b');
         ALTER TABLE items ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON items USING (name = current_setting('app.tenant', true));
         CREATE ROLE {role};
         GRANT USAGE ON SCHEMA {schema} TO {role};
         GRANT SELECT ON items TO {role};
         SET ROLE {role}"
    );
    app.db.execute(AssertSqlSafe(setup)).await.unwrap();
    let db = configure(app.db.clone());
    app.router = Router::new()
        .route("/as/{tenant}", post(as_tenant))
        .route(
            "/anonymous",
            post(async |State(db): State<Pool<Db>>| visible(&db).await),
        )
        .with_state(db.clone())
        .with_batch(BatchLayer::new().transactions(db));
    app
}

/// Sends a tenant's call and then an anonymous one in a group, and returns their bodies.
async fn bodies(configure: fn(Pool<Db>) -> Pool<Db>) -> [String; 2] {
    let slots = app_with_tenants(configure)
        .await
        .send(
            BatchRequest::json("/batch").atomic(),
            &["as/a", "anonymous"],
        )
        .await;
    [0, 1].map(|call| slots[call].text().unwrap().to_owned())
}

#[tokio::test]
async fn without_a_reset_a_later_call_sees_the_tenants_rows() {
    assert_eq!(bodies(|db| db).await, ["a|a", "a"]);
}

#[tokio::test]
async fn with_a_reset_the_tenant_ends_with_the_handlers_transaction() {
    assert_eq!(bodies(|db| db.reset_with(RESET)).await, ["a|", ""]);
}

#[tokio::test]
async fn the_first_call_does_not_see_the_tenant_of_the_connections_last_user() {
    let app = app_with_tenants(|db| db.reset_with(RESET)).await;
    // A `before_acquire` hook leaves this on the connection.
    app.db.execute("SET app.tenant = 'a'").await.unwrap();

    let slots = app
        .send(BatchRequest::json("/batch").atomic(), &["anonymous"])
        .await;

    assert_eq!(slots[0].text().unwrap(), "");
}

#[tokio::test]
async fn a_reset_that_fails_rolls_the_group_back() {
    for (reset, expected) in [
        ("SET LOCAL ROLE missing", [500, 500]),
        ("SELECT 1 / (1 - count(*)) FROM items", [424, 500]),
    ] {
        let mut app = App::new(2, |layer| layer).await;
        app.db = app.db.reset_with(reset);
        app.set_layer(|layer| layer);

        assert_eq!(
            app.atomic(&["execute/a", "execute/b"]).await,
            expected,
            "{reset}"
        );
        assert_eq!(app.rows().await, [""; 0], "{reset}");
    }
}
