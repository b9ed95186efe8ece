//! Slots agree with rows.

use tower_http_batch::client::{AnswerExt, BatchRequest};
use tower_http_batch_sqlx::Pool;

use super::app::*;

#[tokio::test]
async fn a_caught_error_commits_all_or_is_shown_as_a_rollback() {
    let app = App::new(2, |layer| layer).await;
    let slots = app.atomic(&["execute/a", "catch/a"]).await;
    let expected = match crate::ERRORS_ABORT {
        true => (vec![500, 500], vec![]),
        false => (vec![201, 201], vec!["a".to_owned()]),
    };
    assert_eq!((slots, app.rows().await), expected);
}

#[tokio::test]
async fn a_form_handlers_redirect_rolls_back() {
    let app = App::new(2, |layer| layer).await;
    assert_eq!(app.atomic(&["execute/a", "form/b"]).await, [424, 424]);
    assert_eq!(app.rows().await, [""; 0]);
}

#[tokio::test]
async fn a_write_beside_the_transaction_keeps_its_response() {
    let app = App::new(2, |layer| layer).await;
    for way in ["plain", "spawn"] {
        let slots = app
            .atomic(&[&format!("{way}/a"), "execute/b", "fail/x"])
            .await;
        if !crate::HAS_ONE_WRITER {
            assert_eq!(
                (slots, app.rows().await),
                (vec![201, 424, 409], vec!["a".into()]),
                "{way:?}"
            );
        } else {
            // SQLite has one writer, which is the group.
            assert_eq!(
                (slots, app.rows().await),
                (vec![500, 424, 424], vec![]),
                "{way:?}"
            );
        }
        app.clear().await;
    }
}

#[tokio::test]
async fn a_pool_joins_only_the_groups_of_its_own_connections() {
    let (mut app, other) = (
        App::new(2, |layer| layer).await,
        App::new(2, |layer| layer).await,
    );
    app.set_layer(|layer| layer.transactions(other.db.clone()));
    assert_eq!(app.atomic(&["execute/a", "fail/x"]).await, [201, 409]);
    let same = Pool::new(app.db.get_ref().clone());
    app.set_layer(|layer| layer.transactions(same.clone()));
    assert_eq!(app.atomic(&["execute/b", "fail/x"]).await, [424, 409]);
    assert_eq!(
        (app.rows().await, other.rows().await),
        (vec!["a".into()], vec![])
    );
}

#[tokio::test]
async fn after_a_handler_has_ended_the_transaction_no_call_runs_and_no_slot_says_rolled_back() {
    let app = App::new(1, |layer| layer).await;
    for way in ENDING_WAYS {
        for (index, statement) in crate::COMMITTING.iter().enumerate() {
            let calls = [
                "execute/a",
                &format!("{way}/{index}"),
                "execute/b",
                "fail/x",
            ];

            let slots = app
                .send(BatchRequest::json("/batch").atomic(), &calls)
                .await;

            let first = slots[0].text().unwrap();
            assert!(
                first.contains("may remain"),
                "{way}, {statement}: {slots:?}"
            );
            assert_eq!(app.rows().await, ["a"], "{way}, {statement}");
            app.clear().await;
        }
    }
    assert_eq!(app.atomic(&["execute/b"]).await, [201]);
}

#[tokio::test]
async fn a_handlers_rollback_erases_no_earlier_call() {
    let app = App::new(2, |layer| layer).await;
    for way in WAYS {
        let slots = app
            .atomic(&[&format!("{way}/a"), "begin-and-undo/x", "begin/b"])
            .await;

        assert!(slots.iter().all(|&status| status < 300), "{way}: {slots:?}");
        assert_eq!(app.rows().await, ["a", "b"], "{way}");
        app.clear().await;
    }
}
