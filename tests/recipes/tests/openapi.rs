//! The OpenAPI document describes what the default endpoint accepts and sends.

use axum::body::{Body, to_bytes};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::Request;
use serde_json::{Value, json};
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_http_batch_recipes::openapi::with_batch_endpoint;
use utoipa::OpenApi;

const DOCUMENT: &str = include_str!("../../../docs/openapi.json");

#[utoipa::path(post, path = "/items", responses((status = 200)))]
async fn create() -> Json<Value> {
    Json(json!({"id": 7}))
}

#[derive(OpenApi)]
#[openapi(paths(create))]
struct Api;

/// Returns the document as it is shipped, and after utoipa has merged it into an app's.
fn documents() -> [Value; 2] {
    let merged = with_batch_endpoint(Api::openapi(), DOCUMENT).unwrap();
    [
        serde_json::from_str(DOCUMENT).unwrap(),
        serde_json::to_value(merged).unwrap(),
    ]
}

/// Returns whether `value` is valid for the JSON body at `pointer` in the batch operation.
fn is_valid(pointer: &str, value: &Value) -> bool {
    let [shipped, merged] = documents().map(|document| {
        let body = document["paths"]["/batch"]["post"]
            .pointer(pointer)
            .unwrap();
        let mut schema = body["content"]["application/json"]["schema"].clone();
        schema["components"] = document["components"].clone();
        jsonschema::is_valid(&schema, value)
    });
    assert_eq!(shipped, merged, "{value}");
    shipped
}

async fn send(media: &str, batch: &Value) -> (u16, Value) {
    let app = Router::new()
        .route("/items", post(create))
        .route("/items/7", get([0xFF]))
        .with_batch(BatchLayer::new());
    let request = Request::post("/batch").header("content-type", media);
    let response = app.oneshot(request.body(Body::from(batch.to_string())).unwrap());
    let (head, body) = response.await.unwrap().into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap();
    (head.status.as_u16(), serde_json::from_slice(&body).unwrap())
}

#[test]
fn a_merged_document_has_the_apps_paths_and_the_endpoint() {
    let [_, merged] = documents();

    let paths = Vec::from_iter(merged["paths"].as_object().unwrap().keys());

    assert_eq!(paths, ["/batch", "/items"]);
}

#[tokio::test]
async fn batches_that_are_served_and_their_responses_are_valid() {
    let calls = json!([
        {"method": "POST", "relative_url": "items", "body": {"a": 1}, "name": "new"},
        {"relative_url": "items/{result=new:$.id}", "headers": {"X-A": ["1", "2"]}},
        {"method": "POST", "relative_url": "items", "body": [1, null], "depends_on": ["new"]},
        {"relative_url": "none", "body": "AA==", "body_encoding": "base64"},
        {"relative_url": "a#b", "headers": [{"name": "X-A", "value": "1"}]},
    ]);
    for batch in [json!({"batch": calls, "include_headers": false}), calls] {
        let (status, slots) = send("application/json", &batch).await;

        assert_eq!(status, 200);
        assert!(is_valid("/requestBody", &batch));
        assert!(is_valid("/responses/200", &slots), "{slots}");
        assert!(slots[0].is_null() && slots[1]["body_encoding"] == "base64");
        let rejected = serde_json::from_str(slots[4]["body"].as_str().unwrap()).unwrap();
        assert!(is_valid("/responses/default", &rejected));
    }
}

#[tokio::test]
async fn batches_that_are_rejected_are_invalid_and_their_errors_are_valid() {
    let call = json!({"relative_url": "a"});
    for (case, batch) in [
        ("no calls", json!([])),
        ("no URL", json!([{"method": "GET"}])),
        (
            "a number as a body",
            json!([{"relative_url": "a", "body": 1}]),
        ),
        ("too many calls", json!(vec![call; 1001])),
    ] {
        let (status, error) = send("application/json", &batch).await;

        assert_eq!(status, 400, "{case}");
        assert!(!is_valid("/requestBody", &batch), "{case}");
        assert!(is_valid("/responses/400", &error), "{case}");
        assert!(!is_valid("/responses/200", &error), "{case}");
    }
}

#[tokio::test]
async fn the_error_for_another_media_type_is_valid() {
    let (status, error) = send("text/csv", &json!([])).await;

    assert_eq!(status, 415);
    assert!(is_valid("/responses/415", &error));
}
