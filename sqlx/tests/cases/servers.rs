//! The tests for the databases that have a server, and therefore concurrent writers.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use sqlx::Executor;
use tower_http_batch::client::{AnswerExt, BatchRequest};

use crate::cases::app::*;
use crate::relay::through_relay;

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

/// Waits until no connection of the app's is in a transaction or holds a lock.
pub(crate) async fn until_nothing_is_locked(app: &App) {
    let pool = app.db.get_ref();
    let mut own = sqlx::ConnectOptions::connect(&*pool.connect_options())
        .await
        .unwrap();
    soon(async {
        while !own
            .fetch_all(crate::OPEN_TRANSACTIONS)
            .await
            .unwrap()
            .is_empty()
        {
            tokio::time::sleep(millis(200)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_group_goes_on_after_a_handler_has_given_up_on_a_statement_that_is_being_prepared() {
    let mut app = App::new(2, |layer| layer).await;
    through_relay(&mut app, 2).await;

    let slots = app
        .atomic(&["execute/a", "give-up-preparing/x", "execute/b"])
        .await;

    assert_eq!(slots, [201; 3]);
    assert_eq!(app.rows().await, ["a", "b"]);
}

#[tokio::test]
async fn a_group_frees_its_locks_and_its_permit_if_its_client_goes_during_a_prepare() {
    for way in ["give-up-preparing", "give-up-preparing-held"] {
        let mut app = App::new(2, |layer| layer).await;
        through_relay(&mut app, 2).await;
        let calls = ["execute/a", &format!("{way}/x"), "sleep/x"];

        let _ = tokio::time::timeout(millis(300), app.atomic(&calls)).await;

        until_nothing_is_locked(&app).await;
        assert_eq!(app.atomic(&["execute/a"]).await, [201], "{way}");
        assert_eq!(app.rows().await, ["a"], "{way}");
    }
}

#[tokio::test]
async fn a_group_frees_its_permit_although_a_statement_does_not_end() {
    let mut app = App::new(2, |layer| layer.group_timeout(millis(300))).await;
    assert_eq!(app.atomic(&["give-up/a"]).await, [504]);
    app.set_layer(|layer| layer);

    let slots = app.atomic(&["execute/a"]).await;

    assert_eq!((slots, app.rows().await), (vec![201], vec!["a".to_owned()]));
}

#[tokio::test]
async fn a_call_takes_no_more_round_trips_than_it_needs() {
    for (way, per_call) in [
        ("execute", 1),
        ("commented", 1),
        ("begin", crate::ROUND_TRIPS_WITH_BEGIN),
    ] {
        let mut app = App::new(1, |layer| layer).await;
        let round_trips = through_relay(&mut app, 1).await;
        // This prepares the statement.
        app.atomic(&[format!("{way}/first")]).await;
        app.rows().await;
        let before = round_trips.load(SeqCst);

        app.atomic(&Vec::from_iter((0..100).map(|n| format!("{way}/{n}"))))
            .await;

        let count = round_trips.load(SeqCst) - before;
        assert!(
            (100 * per_call..=100 * per_call + 6).contains(&count),
            "{way}: {count}"
        );
        assert_eq!(app.rows().await.len(), 101, "{way}");
    }
}
