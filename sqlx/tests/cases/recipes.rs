//! What the manual says about lockouts, several pools and testing.

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use http::request::Parts;
use sqlx::Executor;
use tower::ServiceExt;
use tower_http_batch::client::{BatchRequest, through_batches};
use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt, Transactions};
use tower_http_batch_sqlx::{Group, Pool};

use super::app::*;
use crate::Db;

/// Every password is wrong, and three attempts lock the account.
async fn log_in(State(db): State<Pool<Db>>) -> StatusCode {
    if db.fetch_all("SELECT * FROM attempts").await.unwrap().len() >= 3 {
        return StatusCode::LOCKED;
    }
    db.execute("INSERT INTO attempts VALUES (1)").await.unwrap();
    StatusCode::UNAUTHORIZED
}

async fn post_alone(router: &Router, path: &str) -> u16 {
    let request = http::Request::post(path).body(Body::empty()).unwrap();
    router
        .clone()
        .oneshot(request)
        .await
        .unwrap()
        .status()
        .as_u16()
}

async fn app_with_login() -> App {
    let mut app = App::new(2, |layer| layer).await;
    app.router = Router::new()
        .route("/open", post(log_in))
        .route("/login", post(log_in).layer(NoBatchLayer::new()))
        .with_state(app.db.clone())
        .with_batch(BatchLayer::new().transactions(app.db.clone()));
    app
}

#[tokio::test]
async fn an_atomic_batch_undoes_the_count_of_failed_logins() {
    let app = app_with_login().await;

    for attempt in 0..5 {
        assert_eq!(app.atomic(&["open"]).await, [401], "attempt {attempt}");
    }
    assert_eq!(
        app.db
            .fetch_all("SELECT * FROM attempts")
            .await
            .unwrap()
            .len(),
        0
    );
}

#[tokio::test]
async fn no_batch_layer_keeps_the_lockout() {
    let app = app_with_login().await;

    assert_eq!(app.atomic(&["login"]).await, [403]);
    for (attempt, status) in [401, 401, 401, 423].into_iter().enumerate() {
        assert_eq!(
            post_alone(&app.router, "/login").await,
            status,
            "attempt {attempt}"
        );
    }
}

#[tokio::test]
async fn an_atomic_template_finds_a_handler_that_queries_beside_its_transaction() {
    let app = App::new(3, |layer| layer).await;
    let atomic = through_batches(
        app.router.clone(),
        BatchRequest::multipart("/batch").atomic(),
    );

    assert_eq!(post_alone(&atomic, "/begin/a").await, 201);
    assert_eq!(post_alone(&atomic, "/hold/b").await, 500);
    assert_eq!(app.rows().await, ["a"]);
}

/// Transactions on two pools at once.
struct Both(Pool<Db>, Pool<Db>);

impl Transactions for Both {
    type Transaction = (Group<Db>, Group<Db>);
    type Error = sqlx::Error;

    async fn begin(&self, envelope: &Parts) -> sqlx::Result<Self::Transaction> {
        let outer = Transactions::begin(&self.0, envelope).await?;
        Ok((outer, Transactions::begin(&self.1, envelope).await?))
    }

    async fn commit(&self, (outer, inner): Self::Transaction) -> sqlx::Result<()> {
        self.0.commit(outer).await?;
        self.1.commit(inner).await
    }

    async fn rollback(&self, (outer, inner): Self::Transaction) -> sqlx::Result<()> {
        self.0.rollback(outer).await?;
        self.1.rollback(inner).await
    }

    fn scope<R>(&self, (outer, inner): &Self::Transaction, poll: impl FnOnce() -> R) -> R {
        self.0.scope(outer, || self.1.scope(inner, poll))
    }
}

#[tokio::test]
async fn the_outer_of_two_nested_scopes_keeps_its_writes_in_its_transaction() {
    let (mut app, other) = (
        App::new(2, |layer| layer).await,
        App::new(2, |layer| layer).await,
    );
    let outer = app.db.clone();
    app.set_layer(|layer| layer.transactions(Both(outer.clone(), other.db.clone())));

    assert_eq!(app.atomic(&["execute/a", "fail/x"]).await, [424, 409]);
    assert_eq!(app.rows().await, [""; 0]);
}
