//! What the manual says of a transaction for each request, with axum-sqlx-tx.

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::post;
use tower_http_batch::client::BatchRequest;
use tower_http_batch::{BatchLayer, RouterExt};

use super::app::*;

type Tx = axum_sqlx_tx::Tx<crate::Db>;

async fn write(Path((status, name)): Path<(u16, String)>, mut tx: Tx) -> StatusCode {
    insert(&mut tx, &name).await.unwrap();
    tokio::time::sleep(millis(20)).await;
    StatusCode::from_u16(status).unwrap()
}

async fn app(is_inside: bool, layer: BatchLayer) -> App {
    let mut app = App::new(3, |layer| layer).await;
    let (state, per_request) = Tx::setup(app.db.get_ref().clone());
    let routes = Router::new()
        .route("/{status}/{name}", post(write))
        .with_state(state);
    app.router = match is_inside {
        true => routes.layer(per_request).with_batch(layer),
        false => routes.with_batch(layer).layer(per_request),
    };
    app
}

const CALLS: [&str; 3] = ["201/a", "409/b", "303/c"];

#[tokio::test]
async fn inside_each_call_has_its_own_transaction() {
    for mode in MODES {
        let app = app(true, mode(BatchLayer::new())).await;
        let responses = app.send(BatchRequest::json("/batch"), &CALLS).await;
        assert_eq!(statuses(&responses), [201, 409, 303], "{mode:?}");
        assert_eq!(app.rows().await, ["a", "c"], "{mode:?}");
    }
}

#[tokio::test]
async fn inside_it_takes_no_part_in_a_group() {
    let other = App::new(1, |layer| layer).await;
    let app = app(true, BatchLayer::new().transactions(other.db.clone())).await;
    assert_eq!(app.atomic(&CALLS).await, [201, 409, 424]);
    assert_eq!(app.rows().await, ["a"]);
}

#[tokio::test]
async fn outside_concurrent_calls_fail_and_a_failed_calls_write_is_committed() {
    let concurrent = app(false, BatchLayer::new()).await;
    let responses = concurrent.send(BatchRequest::json("/batch"), &CALLS).await;
    assert!(statuses(&responses).contains(&500), "{responses:?}");
    let in_turn = app(false, BatchLayer::new().concurrency(1)).await;
    let responses = in_turn.send(BatchRequest::json("/batch"), &CALLS).await;
    assert_eq!(statuses(&responses), [201, 409, 303]);
    assert_eq!(in_turn.rows().await, ["a", "b", "c"]);
}
