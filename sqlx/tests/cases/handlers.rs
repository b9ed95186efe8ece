//! Handlers work unchanged, in a group and outside one.

use futures_util::future::join_all;
use tower_http_batch::client::{AnswerExt, BatchRequest};

use super::app::*;

#[tokio::test(flavor = "multi_thread")]
async fn each_way_to_query_commits_rolls_back_and_works_outside_a_group() {
    for mode in MODES {
        let app = App::new(3, mode).await;
        for way in WAYS {
            let write = format!("{way}/a");
            assert_eq!(app.atomic(&[&write, "fail/x"]).await, [424, 409], "{way}");
            assert_eq!(app.rows().await, [""; 0], "{way}");
            let slots = app.atomic(&["execute/b", &write]).await;
            assert!(slots.iter().all(|&status| status < 300), "{way}: {slots:?}");
            let loose = app
                .send(BatchRequest::multipart("/batch"), &[format!("{way}/c")])
                .await;
            assert!(loose[0].status().is_success(), "{way}: {loose:?}");
            assert_eq!(app.rows().await, ["a", "b", "c"], "{way}");
            app.clear().await;
        }
        app.assert_pool_is_whole().await;
    }
}

#[tokio::test]
async fn a_group_needs_one_connection_in_each_format() {
    let app = App::new(1, |layer| layer).await;
    for (case, batch) in [
        ("multipart", BatchRequest::multipart("/batch")),
        ("JSON", BatchRequest::json("/batch")),
        ("OData JSON", BatchRequest::odata("/$batch")),
        ("OData multipart", BatchRequest::odata_multipart("/$batch")),
    ] {
        let failed = app
            .send(batch.clone().atomic(), &["join/a", "execute/a"])
            .await;
        assert_eq!(
            (statuses(&failed), app.rows().await),
            (vec![424, 500], vec![]),
            "{case}"
        );
        app.send(batch.atomic(), &["stream/a", "parked/b"]).await;
        assert_eq!(app.rows().await, ["a", "b"], "{case}");
        app.clear().await;
    }
}

#[tokio::test]
async fn a_query_beside_a_held_transaction_is_an_error_that_names_the_cause() {
    let app = App::new(3, |layer| layer).await;
    let responses = app
        .send(BatchRequest::json("/batch").atomic(), &["hold/a"])
        .await;
    assert!(
        responses[0]
            .text()
            .unwrap()
            .contains("holds the one connection")
    );
    app.send(BatchRequest::json("/batch"), &["hold/b"]).await;
    assert_eq!(app.rows().await, ["b"]);
}

#[tokio::test]
async fn a_transaction_that_outlives_its_call_never_commits() {
    let app = App::new(1, |layer| layer).await;
    assert_eq!(app.atomic(&["execute/a", "leak/b"]).await, [500, 500]);
    assert_eq!(app.rows().await, [""; 0]);
    app.assert_pool_is_whole().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_groups_that_read_and_then_write_all_commit() {
    let app = App::new(8, |layer| layer).await;
    let app = &app;
    let groups = (0..8).map(|n| async move { app.atomic(&[format!("read-first/{n}")]).await });
    assert_eq!(join_all(groups).await.concat(), [201; 8]);
    assert_eq!(app.rows().await.len(), 8);
}
