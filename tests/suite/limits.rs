//! Each limit and guard, in every format: just under it works, and just over it is refused.

use axum::extract::Request;
use serde_json::json;
use tower_http_batch::BatchLayer;
use tower_http_batch::format::{OData, Query, Soap};

use crate::support::*;

/// The path, type and body of a batch of `calls` POSTs, in each format.
fn envelopes(calls: usize) -> [(&'static str, &'static str, String); 6] {
    let each = |call: fn(usize) -> String, between| {
        (1..=calls).map(call).collect::<Vec<_>>().join(between)
    };
    let parts = multipart_body(vec!["POST /a"; calls]);
    let requests = each(
        |id| json!({"id": id, "method": "post", "url": "a"}).to_string(),
        ",",
    );
    let soap = format!(
        "<Envelope><Body><A><Shared/>{}</A></Body></Envelope>",
        "<Request/>".repeat(calls)
    );
    [
        ("/batch", MIXED, parts.clone()),
        (
            "/batch",
            "application/json",
            json!(vec![json!({"method": "post", "relative_url": "a"}); calls]).to_string(),
        ),
        ("/$batch", MIXED, parts),
        (
            "/$batch",
            "application/json",
            format!(r#"{{"requests":[{requests}]}}"#),
        ),
        (
            "/query",
            FORM,
            format!("Action=A&{}", each(|n| format!("A.{n}.B="), "&")),
        ),
        ("/soap", "text/xml", soap),
    ]
}

fn layer() -> BatchLayer {
    (BatchLayer::new().endpoint("/$batch", OData::new()))
        .endpoint("/query", Query::alexa().max_calls(usize::MAX))
        .endpoint("/soap", Soap::alexa().max_calls(usize::MAX))
}

/// The answer, and how many calls ran.
async fn run(layer: BatchLayer, request: Request) -> (Answer, usize) {
    let (app, calls) = counted(layer);
    (send(&app, request).await, calls.get())
}

#[tokio::test]
async fn a_thousand_calls_run_and_one_more_is_refused() {
    for (path, media, body) in envelopes(1000) {
        let (answer, ran) = run(layer(), post(path, media, body)).await;
        assert_eq!((answer.status, ran), (200, 1000), "{path} {media}");
    }
    for (path, media, body) in envelopes(1001) {
        let (answer, ran) = run(layer(), post(path, media, body)).await;
        answer.assert_refused(400, "limit of 1000");
        assert_eq!(ran, 0);
    }
}

#[tokio::test]
async fn the_request_limit_is_exact() {
    for (path, media, body) in envelopes(1) {
        let body = body + &" ".repeat(50) + "\n";
        let request = || post(path, media, body.clone());
        assert_eq!(
            run(layer().max_request_bytes(body.len()), request())
                .await
                .1,
            1,
            "{path} {media}"
        );
        let (answer, ran) = run(layer().max_request_bytes(body.len() - 1), request()).await;
        answer.assert_refused(413, "over the limit");
        assert_eq!(ran, 0);
    }
}

#[tokio::test]
async fn an_encoded_or_cut_off_envelope_runs_nothing() {
    for (path, media, body) in envelopes(2) {
        let encoded = with(
            post(path, media, body.clone()),
            &[("content-encoding", "gzip")],
        );
        let (answer, ran) = run(layer(), encoded).await;
        assert_eq!((answer.status, ran), (415, 0), "{path} {media}");
        // A form shows no cut, so there only a broken stream can tell.
        let cut = body[..body.len() - 5].to_owned();
        let cut = if media == FORM {
            frames([Ok(cut.into()), Err("reset")])
        } else {
            cut.into()
        };
        let (answer, ran) = run(layer(), post(path, media, cut)).await;
        assert_eq!((answer.status, ran), (400, 0), "{path} {media}");
    }
}

#[tokio::test]
async fn answers_over_the_limit_say_that_their_calls_ran() {
    for (path, media, body) in envelopes(1) {
        let (answer, ran) = run(layer().max_response_bytes(10), post(path, media, body)).await;
        assert!(
            ran == 1 && answer.text().contains("ran and answered 200"),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn a_call_cannot_be_a_batch() {
    let call =
        json!({"id": "1", "method": "post", "url": "$batch", "relative_url": "batch", "body": []});
    for request in [
        json_batch(json!([call])),
        post(
            "/$batch",
            "application/json",
            json!({"requests": [call]}).to_string(),
        ),
        batch("/$batch", ["GET /query?Action=A&A.1.B="]),
        post("/query", FORM, "Action=A&A.1.A.1.B="),
    ] {
        let (answer, ran) = run(layer(), request).await;
        assert!(
            ran == 0 && answer.text().contains("NestedBatch"),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn a_form_from_another_origin_is_refused_only_if_it_is_a_batch() {
    for (form, expected) in [("Action=A&A.1.B=", (403, 0)), ("Action=A&B=", (200, 1))] {
        let (answer, ran) = run(
            layer(),
            with(
                post("/query", FORM, form),
                &[("origin", "https://other.test")],
            ),
        )
        .await;
        assert_eq!((answer.status, ran), expected);
    }
}
