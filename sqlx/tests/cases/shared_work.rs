//! The manual's recipe for shared work, which is the example's app.

#[path = "../../examples/shared_work/app.rs"]
mod example;
#[path = "../../examples/shared_work/queries.rs"]
mod queries;

use axum::Router;
use axum::body::{Body, to_bytes};
use tower::ServiceExt;
use tower_http_batch::BatchLayer;
use tower_http_batch::client::{AnswerExt, BatchRequest};
use tower_http_batch::format::OData;

use crate::cases::app::{MODES, statuses};

async fn app(layer: BatchLayer) -> Router {
    let db = example::Db::new(crate::connect(4).await.0);
    sqlx::raw_sql(example::TABLES).execute(&db).await.unwrap();
    example::app(
        db.clone(),
        layer.endpoint("/$batch", OData::new()).transactions(db),
    )
}

fn as_ada(batch: BatchRequest) -> BatchRequest {
    batch.header("authorization", "Bearer ada")
}

#[tokio::test]
async fn a_hundred_calls_take_two_queries_unless_their_concurrency_is_bound() {
    let batch = as_ada(BatchRequest::multipart("/batch"));
    let batch = (1..=100).fold(batch, |batch, id| batch.get(format!("/notes/{id}")));
    for (case, layer, expected) in [
        ("default concurrency", BatchLayer::new(), 2..=2),
        (
            "eight calls at a time",
            BatchLayer::new().concurrency(8),
            14..=101,
        ),
    ] {
        let app = app(layer).await;
        let (responses, queries) = queries::counted(batch.clone().send(app)).await;
        assert!(
            responses.unwrap()[99].text().unwrap().contains("note 100"),
            "{case}"
        );
        assert!(expected.contains(&queries), "{case}: {queries}");
    }
}

#[tokio::test]
async fn each_call_is_authorized_and_none_can_bring_other_credentials() {
    for mode in MODES {
        let app = app(mode(BatchLayer::new())).await;
        let batch = BatchRequest::json("/batch")
            .get("/notes/1")
            .get("/notes/101")
            .get("/notes/101")
            .call_header("authorization", "Bearer bob")
            .put("/notes/101", "mine");
        let responses = as_ada(batch.clone()).send(app.clone()).await.unwrap();
        assert_eq!(statuses(&responses), [200, 404, 404, 404], "{mode:?}");
        assert_eq!(
            batch
                .send(app)
                .await
                .unwrap_err()
                .refusal()
                .unwrap()
                .status(),
            401,
            "{mode:?}"
        );
    }
}

#[tokio::test]
async fn a_read_sees_an_earlier_write_in_its_batch_and_alone() {
    let app = app(BatchLayer::new()).await;
    let batch = as_ada(BatchRequest::odata_multipart("/$batch"));
    let batch = batch.get("/notes/1").put("/notes/1", "new").get("/notes/1");
    let responses = batch.send(app.clone()).await.unwrap();
    assert!(responses[0].text().unwrap().contains("note 1"));
    assert!(responses[2].text().unwrap().contains("new"));

    let request = http::Request::get("/notes/1").header("authorization", "Bearer ada");
    let alone = app
        .oneshot(request.body(Body::empty()).unwrap())
        .await
        .unwrap();
    assert_eq!(
        to_bytes(alone.into_body(), 100).await.unwrap(),
        responses[2].body()
    );
}

#[tokio::test]
async fn groups_side_by_side_each_read_their_own_writes() {
    let mut batch = as_ada(BatchRequest::odata("/$batch"));
    for id in ["1", "2", "3"] {
        let (target, group) = (format!("/notes/{id}"), format!("g{id}"));
        batch = batch.put(&target, "new").group(&group);
        for _ in 0..5 {
            batch = batch.get(&target).group(&group);
        }
    }
    let responses = batch.send(app(BatchLayer::new()).await).await.unwrap();
    let reads = responses
        .iter()
        .flatten()
        .filter(|response| response.text().unwrap().contains("new"));
    assert_eq!(reads.count(), 15);
}
