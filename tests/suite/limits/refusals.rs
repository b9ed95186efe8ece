//! What the layer refuses, and how it says so.

use http::StatusCode;
use serde_json::json;
use tower_http_batch::{BatchLayer, Refusal};

use crate::support::*;

#[tokio::test]
async fn a_bad_envelope_is_refused_before_any_call_runs() {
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
        let answer = send(&app, request).await;
        answer.assert_refused(status, cause);
        assert_eq!(answer.json()["error"]["code"], status);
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
        let answer = send(
            &app(BatchLayer::new().max_request_bytes(limit)),
            post("/batch", MIXED, bytes),
        )
        .await;
        assert_eq!(answer.status, status);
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
        parts[1].assert_refused(400, cause);
        parts[1].assert_refused(400, "call 2");
        assert_eq!([parts[0].status, parts[2].status], [200, 200]);
    }
}

#[tokio::test]
async fn an_answer_that_does_not_fit_says_that_the_call_ran() {
    let calls = ["123456", "12345", "1234"].map(|body| format!("POST /mirror\r\n\r\n{body}"));
    let answer = send(
        &app(BatchLayer::new().max_response_bytes(10)),
        batch("/batch", calls),
    )
    .await;
    assert_eq!(answer.statuses(), [200, 507, 200]);
    assert!(answer.parts()[1].text().contains("ran and answered 200"));
}

#[tokio::test]
async fn the_call_check_sees_the_resolved_path() {
    let (app, calls) = counted(
        BatchLayer::new().check_call(|call| match call.uri().path() {
            "/admin" => Err(Refusal::forbidden("no \"admin\"")),
            "/boom" => panic!("in a check"),
            _ => Ok(()),
        }),
    );
    let answer = send(
        &app,
        batch(
            "/batch",
            [
                "GET /a/%2e%2e/admin",
                "GET http://api.test/admin",
                "GET /boom",
                "GET /a",
            ],
        ),
    )
    .await;
    assert_eq!(
        (answer.statuses(), calls.get()),
        (vec![403, 403, 500, 200], 1)
    );
    assert_eq!(answer.parts()[0].json()["error"]["message"], "no \"admin\"");
    let chain = json!([{"name": "p", "method": "POST", "relative_url": "mirror", "body": ["admin"]}, {"relative_url": "{result=p:$[0]}"}]);
    assert_eq!(send(&app, json_batch(chain)).await.codes(), [0, 403]);
}

#[tokio::test]
async fn the_batch_check_sees_all_calls_and_refuses_with_its_own_status() {
    let (app, calls) = counted(BatchLayer::new().check_batch(|batch| {
        let message = format!(
            "{} {} {}",
            batch.size(),
            batch.calls()[1].uri(),
            batch.envelope().uri
        );
        Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, message)
            .with_header(http::header::RETRY_AFTER, 5.into()))
    }));
    let answer = send(&app, batch("/batch?k", ["GET a", "bad", "GET b"])).await;
    answer.assert_refused(429, "3 /b?k /batch?k");
    assert_eq!(
        (answer.headers["retry-after"].as_bytes(), calls.get()),
        (&b"5"[..], 0)
    );
}

#[tokio::test]
async fn a_batch_that_passes_its_check_runs_as_it_would_without_one() {
    let kept = std::sync::Mutex::new(Vec::new());
    let keeping = BatchLayer::new().check_batch(move |batch| {
        kept.lock().unwrap().push(batch.clone());
        Ok(())
    });
    let call = |url| json!({"method": "POST", "relative_url": url, "body": "a=1"});
    let parent = json!({"name": "p", "relative_url": "a"});
    for calls in [
        json!([call("a"), call("http://other.test/"), call("b")]),
        json!([
            call("{result=p:$.method}"),
            call("http://other.test/"),
            parent
        ]),
    ] {
        let plain = send(&app(BatchLayer::new()), json_batch(calls.clone())).await;
        assert_eq!(plain.codes()[..2], [200, 400]);
        for layer in [BatchLayer::new().check_batch(|_| Ok(())), keeping.clone()] {
            let checked = send(&app(layer), json_batch(calls.clone())).await;
            assert_eq!(checked.text(), plain.text());
        }
    }
}

#[tokio::test]
async fn allow_any_origin_lets_every_form_in() {
    let app = app(BatchLayer::new().allow_any_origin());
    for header in [
        ("origin", "https://other.test"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        let request = with(post("/batch", FORM, r#"[{"relative_url":"a"}]"#), &[header]);
        assert_eq!(send(&app, request).await.codes(), [200]);
    }
}

#[test]
#[should_panic(expected = "allow_any_origin()")]
fn a_star_as_an_origin_names_the_setting_for_it() {
    let _ = BatchLayer::new().allow_origin("*");
}

#[tokio::test]
async fn forms_from_other_origins_are_refused_unless_allowed() {
    let app = app(BatchLayer::new().allow_origin("https://app.test"));
    for (media, headers, status) in [
        (FORM, &[("origin", "https://evil.test")][..], 403),
        (FORM, &[("origin", "null")], 403),
        (FORM, &[("origin", "http://api.test:81")], 403),
        (FORM, &[("sec-fetch-site", "same-site")], 403),
        (
            "Text/Plain; application/json",
            &[("sec-fetch-site", "cross-site")],
            403,
        ),
        (FORM, &[], 200),
        (FORM, &[("origin", "http://api.test")], 200),
        (
            FORM,
            &[
                ("origin", "https://app.test"),
                ("sec-fetch-site", "cross-site"),
            ],
            200,
        ),
        ("application/json", &[("origin", "https://evil.test")], 200),
    ] {
        let request = with(post("/batch", media, r#"[{"relative_url":"a"}]"#), headers);
        assert_eq!(
            send(&app, request).await.status,
            status,
            "{media} {headers:?}"
        );
    }
}
