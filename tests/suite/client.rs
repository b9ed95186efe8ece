use http::Request;
use serde_json::json;
use tower_http_batch::client::BatchRequest;
use tower_http_batch::{BatchLayer, format::OData};

use crate::support::*;

fn layer() -> BatchLayer {
    BatchLayer::new().endpoint("/$batch", OData::new())
}

fn forms(base: &str) -> [BatchRequest; 3] {
    [
        BatchRequest::multipart(format!("{base}/batch")),
        BatchRequest::json(format!("{base}/batch")),
        BatchRequest::odata(format!("{base}/$batch")),
    ]
}

#[tokio::test]
async fn answers_are_found_in_order_and_by_id() {
    for batch in forms("") {
        let batch = batch.get("/status/404").call_with_id(
            "1",
            Request::post("/mirror").body(json!({"a": "☃"})).unwrap(),
        );
        let answers = batch
            .header("x-a", "outer")
            .get("/a")
            .send(app(layer()))
            .await
            .unwrap();
        assert_eq!(answers[0].status(), 404);
        assert_eq!(answers["1"].body(), r#"{"a":"☃"}"#);
        assert_eq!(answers[1].headers()["content-type"], "application/json");
        assert!(format!("{answers:?}").starts_with(
            r#"[GET /status/404 -> 404 Not Found , 1: POST /mirror -> 200 OK {"a":"☃"}"#
        ));
        assert!(String::from_utf8_lossy(answers[2].body()).contains(r#""x-a":"outer""#));
    }
}

#[tokio::test]
async fn more_calls_than_the_limit_go_in_several_batches() {
    for batch in forms("") {
        let batch = (200..205).fold(batch, |batch, code| batch.get(format!("/status/{code}")));
        let answers = batch
            .clone()
            .max_calls(2)
            .send(app(layer().max_calls(2)))
            .await
            .unwrap();
        assert!(
            answers
                .iter()
                .map(|answer| answer.unwrap().status().as_u16())
                .eq(200..205)
        );
        let error = batch
            .clone()
            .send(app(layer().max_calls(2)))
            .await
            .unwrap_err();
        assert!(
            error.refusal().unwrap().status() == 400 && format!("{error:?}").contains("limit of 2")
        );
        let only_pairs = layer().check_batch(|batch| {
            (batch.size() == 2)
                .then_some(())
                .ok_or(tower_http_batch::Refusal::forbidden("odd"))
        });
        assert_eq!(
            batch
                .max_calls(2)
                .send(app(only_pairs))
                .await
                .unwrap_err()
                .answered()
                .len(),
            4
        );
    }
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "GET /sleep/9 -> not answered")]
async fn a_call_that_was_not_answered_is_plain_to_see() {
    let answers = BatchRequest::json("/batch")
        .get("/sleep/9")
        .send(app(layer().timeout(secs(1))))
        .await
        .unwrap();
    assert!(answers.get(0).is_none());
    answers[0].status();
}

#[tokio::test]
async fn a_mistake_is_named_and_nothing_is_sent() {
    let (app, ran) = counted(layer());
    let start = || BatchRequest::json("/batch").max_calls(1).get("/a");
    for (batch, cause) in [
        (start().get("/a b"), "not a URI"),
        (start().header("a b", "1"), "header"),
        (
            start().call_with_id("a\r\nb", Request::new(())),
            "control character",
        ),
        (start().call(Request::new(vec![0xFF])), "not UTF-8"),
    ] {
        assert!(
            batch
                .send(app.clone())
                .await
                .unwrap_err()
                .to_string()
                .contains(cause)
        );
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn hyper_and_reqwest_carry_batches() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let base = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app(layer())).into_future());
    for batch in forms(&base).map(|batch| batch.get("/status/201")) {
        let hyper =
            hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new())
                .build_http();
        assert_eq!(
            tokio::spawn(batch.clone().send(hyper))
                .await
                .unwrap()
                .unwrap()[0]
                .status(),
            201
        );

        let request = batch
            .to_request()
            .unwrap()
            .map(reqwest::Body::wrap)
            .try_into()
            .unwrap();
        let response = reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .execute(request)
            .await
            .unwrap();
        assert_eq!(
            batch.read(http::Response::from(response)).await.unwrap()[0].status(),
            201
        );
    }
}
