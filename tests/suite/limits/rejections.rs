//! What the layer rejects, and how it says so.

use tower_http_batch::BatchLayer;

use crate::support::*;

#[tokio::test]
async fn a_bad_envelope_is_rejected_before_any_call_runs() {
    let (app, calls) = counted(BatchLayer::new());
    for (request, status, cause) in [
        (
            post("/batch", "text/csv", "a"),
            415,
            "multipart/mixed, application/json",
        ),
        (post("/batch", "multipart/mixed", "a"), 400, "boundary"),
        (post("/batch", MIXED, ""), 400, "empty"),
        (post("/batch", MIXED, "--b--"), 400, "no calls"),
        (
            post("/batch", MIXED, "--b\n\nGET /a\n--b\n\nGET /a\n"),
            400,
            "no closing delimiter",
        ),
        (
            post("/batch", MIXED, "--b\n\nGET /a\n--b"),
            400,
            "no closing delimiter",
        ),
    ] {
        let response = send(&app, request).await;
        response.assert_rejected(status, cause);
        assert_eq!(response.json()["error"]["code"], status, "{cause:?}");
    }
    assert_eq!(calls.get(), 0);
}

#[tokio::test]
async fn the_request_limit_is_exact_however_the_body_is_split() {
    let body = multipart_body(["GET /a"; 3]);
    for (limit, status) in [(body.len(), 200), (body.len() - 1, 413)] {
        let bytes = frames(
            body.clone()
                .into_bytes()
                .into_iter()
                .map(|byte| Ok(vec![byte].into())),
        );
        let response = send(
            &app(BatchLayer::new().max_request_bytes(limit)),
            post("/batch", MIXED, bytes),
        )
        .await;
        assert_eq!(response.status, status, "limit {limit:?}");
    }
}

#[tokio::test]
async fn a_bad_call_costs_only_its_slot() {
    let headers = |count| format!("GET /a{}", "\r\nX-A: 1".repeat(count));
    let long = |size: usize| format!("GET /a\r\nX-A: {}", "x".repeat(size - 13));
    for (call, cause) in [
        (
            format!("GET /a\r\nX-A: 1{}", "\r\n 1".repeat(30_000)),
            "65536",
        ),
        ("this is no request".into(), "request line"),
        ("".into(), "request line"),
        ("GET /a HTTP/9".into(), "request line"),
        ("GET /a\r\nno colon".into(), "header line"),
        (
            "POST /a\r\nTransfer-Encoding: chunked\r\n\r\n9\r\nab".into(),
            "chunk",
        ),
    ] {
        let parts = send(
            &app(BatchLayer::new()),
            batch("/batch", [headers(128), call, long(65536)]),
        )
        .await
        .parts();
        parts[1].assert_rejected(400, cause);
        parts[1].assert_rejected(400, "call 2");
        assert_eq!([parts[0].status, parts[2].status], [200, 200], "{cause:?}");
    }
}

#[tokio::test]
async fn a_response_that_does_not_fit_says_that_the_call_ran() {
    let calls = ["123456", "12345", "1234"].map(|body| format!("POST /mirror\r\n\r\n{body}"));
    let response = send(
        &app(BatchLayer::new().max_response_bytes(10)),
        batch("/batch", calls),
    )
    .await;
    assert_eq!(response.statuses(), [200, 507, 200]);
    assert!(response.parts()[1].text().contains("ran and answered 200"));
}
