//! The tests for the databases that have a server, and therefore concurrent writers.

use futures_util::future::join_all;
use tower_http_batch::client::{AnswerExt, BatchRequest};

use crate::cases::app::*;

#[tokio::test]
async fn a_stricter_isolation_level_is_an_error_that_names_the_setting() {
    let app = App::new(3, |layer| layer).await;

    let slots = app
        .send(BatchRequest::json("/batch").atomic(), &["book/a"])
        .await;

    assert!(
        slots[0].text().unwrap().contains("begin_groups_with"),
        "{slots:?}"
    );
    assert_eq!(app.rows().await, [""; 0]);
}

#[tokio::test]
async fn a_level_that_the_databases_default_meets_is_accepted() {
    let app = App::new(3, |layer| layer).await;

    assert_eq!(app.atomic(&["read-committed/a"]).await, [201]);
    assert_eq!(app.rows().await, ["a"]);
}

#[tokio::test]
async fn serializable_groups_book_a_seat_once() {
    let mut app = App::new(3, |layer| layer).await;
    app.db = app.db.begin_groups_with(crate::BEGIN_SERIALIZABLE);
    app.set_layer(|layer| layer);

    let (first, second) = tokio::join!(app.atomic(&["book/a"]), app.atomic(&["book/b"]));

    let booked = [(first, "a"), (second, "b")]
        .into_iter()
        .filter(|(slots, _)| slots == &[201]);
    let booked = Vec::from_iter(booked.map(|(_, name)| name));
    assert_eq!(booked.len(), 1);
    assert_eq!(app.rows().await, booked);
}

#[tokio::test]
async fn open_groups_leave_a_connection_for_the_plain_pool() {
    let app = App::new(3, |layer| layer).await;
    let app = &app;

    let groups = (0..6).map(|n| async move { app.atomic(&[format!("plain-read/{n}")]).await });

    assert_eq!(join_all(groups).await.concat(), [201; 6]);
    assert_eq!(app.rows().await.len(), 6);
}

#[tokio::test]
async fn a_group_waits_for_its_turn_only_until_its_deadline() {
    let mut app = App::new(2, |layer| layer).await;
    let (head, ()) = http::Request::new(()).into_parts();
    let _open = tower_http_batch::Transactions::begin(&app.db, &head)
        .await
        .unwrap();
    app.set_layer(|layer| layer.group_timeout(millis(100)));

    assert_eq!(app.atomic(&["execute/a"]).await, [504]);
    assert_eq!(app.rows().await, [""; 0]);
}

#[tokio::test]
async fn the_commit_does_not_wait_past_the_deadline_for_an_abandoned_statement() {
    let app = App::new(2, |layer| layer.group_timeout(millis(500))).await;

    assert_eq!(app.atomic(&["execute/a", "give-up/b"]).await, [504, 504]);
    assert_eq!(app.rows().await, [""; 0]);
}
