//! Google's multipart format.

use axum::Router;
use axum::extract::Request;
use bytes::Bytes;
use http_body_util::BodyExt;
use tower::ServiceExt;
use tower_http_batch::format::Multipart;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

async fn raw(media: &str, body: &str) -> TestResponse {
    send(
        &app(BatchLayer::new()),
        post("/batch", media, body.to_owned()),
    )
    .await
}

#[tokio::test]
async fn a_head_may_end_with_its_part() {
    for end in ["\r\n", "\n", "\r\n\r\n", "\nX-A: 1\n", "\n\n\n\n"] {
        let seen = raw(MIXED, &format!("--b\n\nDELETE /a HTTP/1.1{end}--b--"))
            .await
            .parts()[0]
            .json();
        assert_eq!(
            [&seen["method"], &seen["uri"], &seen["body"]],
            ["DELETE", "/a", ""],
            "{end:?}"
        );
    }
}

#[tokio::test]
async fn the_delimiter_frames_the_body_and_the_length_is_true() {
    for (header, sent, body) in [
        ("Content-Length: 80", "{}", "{}"),
        ("Content-Length: 1", "é", "é"),
        ("Content-Length: 2", "{}\r\n\r\n", "{}"),
        ("Content-Length: 99999999999999999999999", "{}", "{}"),
        ("X-A: 1", "a\r\n", "a\r\n"),
        ("X-A: 1", "\r\n\n", ""),
        (
            "X-A: 1",
            "a\r\n--b2\r\n--b--x\r\n--b x",
            "a\r\n--b2\r\n--b--x\r\n--b x",
        ),
        (
            "Transfer-Encoding: chunked",
            "1\r\n{\r\n1;x\r\n}\r\n0\r\n\r\n",
            "{}",
        ),
        ("Transfer-Encoding: chunked", "{}", "{}"),
    ] {
        let seen = seen(&format!("POST /a HTTP/1.1\r\n{header}\r\n\r\n{sent}")).await;
        assert_eq!(seen["body"], body, "{header}");
        assert_eq!(
            seen["headers"]["content-length"],
            body.len().to_string(),
            "{header:?}"
        );
        assert!(seen["headers"]["transfer-encoding"].is_null(), "{header:?}");
    }
    let bare = raw(MIXED, "--b\n\nPOST /a\ncontent-length:2\n\na\r\n--b--").await;
    assert_eq!(bare.parts()[0].json()["body"], "a\r");
}

#[tokio::test]
async fn ids_come_back_unfolded_with_a_prefix() {
    for (header, id) in [
        ("Content-ID: <u +\r\n 1>", Some("<response-u + 1>")),
        ("content-id:<u +\n 1>", Some("<response-u + 1>")),
        ("Content-ID: x", Some("response-x")),
        ("Content-Type: application/http; msgtype=request", None),
        ("Content-ID: x\rInjected: 1", None),
    ] {
        let response = raw(MIXED, &format!("--b\r\n{header}\r\n\r\nGET /a\r\n--b--")).await;
        assert_eq!(response.parts()[0].id.as_deref(), id, "{header:?}");
    }
}

#[tokio::test]
async fn targets_are_resolved_and_only_rejected_bytes_are_escaped() {
    for (target, uri) in [
        ("/a?$filter=n eq 'x' HTTP/1.1", "/a?$filter=n%20eq%20'x'"),
        ("/a?q=\"x\" <y>", "/a?q=%22x%22%20%3Cy%3E"),
        ("/é%2f%zz? HTTP/1.1", "/é%2f%zz?"),
        ("a/b HTTP/1.0", "/a/b"),
        ("/x/../../y/%2E%2e/z/./a?b=/../", "/z/a?b=/../"),
        ("HTTPS://API.test:8443/a?b HTTP/1.1", "/a?b"),
        ("http://api.test?b", "/?b"),
    ] {
        assert_eq!(
            seen(&format!("GET {target}")).await["uri"],
            uri,
            "{target:?}"
        );
    }
}

#[tokio::test]
async fn boundaries_and_padding_are_read_as_clients_write_them() {
    for (parameter, b) in [
        ("; boundary=\"==1==\"", "==1=="),
        (" ;Boundary=a=_b= ; x=y", "a=_b="),
        (";boundary=batch(1)", "batch(1)"),
    ] {
        for before in ["", "\u{feff}", "preamble\r\n", "\n"] {
            let body = format!(
                "{before}--{b} \t\r\n\r\nGET /a\n--{b}\n\nGET /status/404\r\n--{b}-- \r\nepilogue"
            );
            assert_eq!(
                raw(&format!("Multipart/Mixed{parameter}"), &body)
                    .await
                    .statuses(),
                [200, 404],
                "{parameter:?}, before {before:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_response_has_one_strict_shape() {
    let headers = || {
        axum::response::AppendHeaders([
            ("etag", "1"),
            ("set-cookie", "a"),
            ("set-cookie", "b"),
            ("transfer-encoding", "chunked"),
        ])
    };
    let app = routes()
        .route("/h", axum::routing::get(async move || (headers(), "hi")))
        .with_batch(BatchLayer::new());
    let answer = send(
        &app,
        batch("/batch", ["GET /h", "GET /status/204", "GET /status/599"]),
    )
    .await;
    let b = answer.headers["content-type"]
        .to_str()
        .unwrap()
        .strip_prefix("multipart/mixed; boundary=")
        .unwrap();
    assert!(
        b.strip_prefix("batchresponse_")
            .unwrap()
            .bytes()
            .all(|c| c.is_ascii_alphanumeric())
    );
    let part = format!("--{b}\r\nContent-Type: application/http\r\n\r\nHTTP/1.1");
    let expected = format!(
        "{part} 200 OK\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: 2\r\nETag: 1\r\nSet-Cookie: a\r\nSet-Cookie: b\r\n\r\nhi\r\n\
         {part} 204 No Content\r\nContent-Length: 0\r\n\r\n\r\n{part} 599 Unknown\r\nContent-Length: 0\r\n\r\n\r\n--{b}--\r\n"
    );
    assert_eq!(answer.text(), expected);
    let head = send(&app, batch("/batch", ["HEAD /h"])).await;
    assert_eq!(head.parts()[0].headers["content-length"], "0");
    assert!(!head.text().contains(b));
}

#[tokio::test]
async fn a_calls_body_uri_and_headers_point_into_the_envelope() {
    let envelope = Bytes::from(multipart_body([
        "POST /a?b=c HTTP/1.1\r\nX-A: value\r\n\r\nbody",
    ]));
    let buffer = envelope.clone();
    let app = Router::new().fallback(async move |request: Request| {
        let (head, mut body) = request.into_parts();
        let body = body.frame().await.unwrap().unwrap().into_data().unwrap();
        let pointers = [
            body.as_ptr(),
            head.uri.path().as_ptr(),
            head.headers["x-a"].as_bytes().as_ptr(),
        ];
        format!(
            "{:?}",
            pointers.map(|pointer| buffer.as_ptr_range().contains(&pointer))
        )
    });
    let response = send(
        &app.with_batch(BatchLayer::new()),
        post("/batch", MIXED, envelope),
    )
    .await;
    assert_eq!(response.parts()[0].text(), "[true, true, true]");
}

#[tokio::test]
async fn small_responses_are_gathered_and_large_ones_are_not_copied() {
    static LARGE: [u8; 100_000] = [b'x'; 100_000];
    let app = routes()
        .route("/large", axum::routing::get(async || &LARGE[..]))
        .with_batch(BatchLayer::new());
    let calls = std::iter::repeat_n("GET /status/204", 999).chain(["GET /large"]);
    let mut body = app
        .oneshot(batch("/batch", calls))
        .await
        .unwrap()
        .into_body();
    let mut frames = Vec::new();
    while let Some(frame) = body.frame().await {
        frames.push(frame.unwrap().into_data().unwrap());
    }
    assert!(frames.len() <= 6, "{}", frames.len());
    assert!(frames.iter().any(|frame| frame.as_ptr() == LARGE.as_ptr()));
}

#[tokio::test]
async fn an_endpoint_can_hold_calls_to_one_api_and_to_paths() {
    let strict = Multipart::new().one_api().paths_only();
    let strict = app(BatchLayer::empty()
        .endpoint("/batch/{api}/{v}", strict.clone())
        .endpoint("/batch", strict));
    let calls = [
        "GET /s/v1/a",
        "GET /s/v10/a",
        "GET /s/v1/../../t",
        "GET http://api.test/s/v1/a",
    ];
    for uri in ["/batch/s/v1", "/batch"] {
        assert_eq!(
            send(&strict, batch(uri, calls)).await.statuses(),
            [200, 400, 400, 400],
            "{uri:?}"
        );
        assert_eq!(
            send(&app(BatchLayer::new()), batch(uri, calls))
                .await
                .statuses(),
            [200; 4],
            "{uri:?}"
        );
    }
}

#[tokio::test]
async fn relative_targets_start_at_the_endpoints_directory_or_its_root() {
    for (case, format, uris) in [
        ("no root", Multipart::new(), ["/a", "/api/a"]),
        ("a root", Multipart::new().root("/v1"), ["/v1/a", "/v1/a"]),
    ] {
        let app = app(BatchLayer::empty().endpoint("/api/batch", format));
        let parts = send(&app, batch("/api/batch", ["GET /a", "GET a"]))
            .await
            .parts();
        assert_eq!(
            [&parts[0].json()["uri"], &parts[1].json()["uri"]],
            uris,
            "{case}"
        );
    }
}
