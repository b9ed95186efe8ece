//! How a gathered caller gets its slot: unchanged, early, or by sending its request alone.

use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::response::AppendHeaders;
use axum::routing::any;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{Instant, timeout};
use tower::Layer;
use tower_http_batch::client::{BatchRequest, GatherLayer};
use tower_http_batch::{BatchLayer, NoBatchLayer, Refusal, RouterExt};

use crate::support::formats::every_format;
use crate::support::gather::{TEMPLATES, all, gathering, get, one};
use crate::support::*;

/// Returns after how many seconds each caller has its response.
async fn waits(template: BatchRequest, requests: [Request; 2]) -> Vec<u64> {
    let client = GatherLayer::new(template).layer(app(BatchLayer::new().allow_unordered()));
    let start = Instant::now();
    let wait = async |request| {
        assert_eq!(one(&client, request).await.unwrap().status, 200);
        start.elapsed().as_secs()
    };
    join_all(requests.map(wait)).await
}

#[tokio::test(start_paused = true)]
async fn a_slow_read_holds_no_other_back() {
    let waits = waits(
        BatchRequest::multipart("/batch"),
        [get("/sleep/9"), get("/sleep/1")],
    )
    .await;

    assert_eq!(waits, [9, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_with_a_write_does_not_ask_for_any_order() {
    let write = http::Request::post("/sleep/1").body("".into()).unwrap();

    assert_eq!(
        waits(BatchRequest::multipart("/batch"), [get("/sleep/9"), write]).await,
        [9, 9]
    );
}

#[tokio::test(start_paused = true)]
async fn a_template_keeps_its_own_accept() {
    let template = BatchRequest::multipart("/batch").header("accept", "*/*");

    assert_eq!(
        waits(template, [get("/sleep/9"), get("/sleep/1")]).await,
        [9, 9]
    );
}

const SECOND: &str =
    "--b\r\nContent-ID: <response-2>\r\n\r\nHTTP/1.1 200 OK\r\n\r\ntwo\r\n--bx\r\n--b\r\n";
const FIRST: &str = "Content-ID: <response-1>\r\n\r\nHTTP/1.1 200 OK\r\n\r\none\r\n--b--";

#[tokio::test(start_paused = true)]
async fn parts_are_paired_by_id_however_the_stream_is_cut() {
    let body = format!("preamble\r\n{SECOND}{FIRST}");
    for size in 1..body.len() {
        let body = body.clone();
        let app = Router::new()
            .fallback(async move || ([("content-type", MIXED)], in_frames(body.as_bytes(), size)));

        let results = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

        let bodies = Vec::from_iter(results.into_iter().map(|result| result.unwrap().body));
        assert_eq!(bodies, ["one", "two\r\n--bx"], "frames of {size}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_keep_the_responses_that_came_before_the_stream_broke() {
    let broken = async || {
        (
            [("content-type", MIXED)],
            frames([Ok(SECOND.into()), Err("reset")]),
        )
    };

    let results = all(
        &gathering().layer(Router::new().fallback(broken)),
        ["/a"; 2].map(get),
    )
    .await;

    assert!(results[0].as_ref().unwrap_err().may_have_run());
    assert_eq!(results[1].as_ref().unwrap().status, 200);
}

#[tokio::test(start_paused = true)]
async fn what_the_layer_kept_from_its_handler_goes_alone() {
    let layer = every_format().check_call(|call| match call.uri().path() {
        "/checked" => Err(Refusal::forbidden("not in a batch")),
        _ => Ok(()),
    });
    let app = routes()
        .route("/kept", any("kept").layer(NoBatchLayer::new()))
        .with_batch(layer);
    for (format, template) in TEMPLATES {
        let client = GatherLayer::new(template()).layer(app.clone());

        let results = all(&client, ["/kept", "/checked", "/a"].map(get)).await;

        assert_eq!(
            statuses(results.into_iter().flatten().collect()),
            [200; 3],
            "{format}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_path_outside_the_endpoints_prefix_goes_alone() {
    let app = routes().nest("/api", app(BatchLayer::new()));
    let client = GatherLayer::new(BatchRequest::multipart("/api/batch")).layer(app);

    let results = all(&client, ["/outside", "/api/a"].map(get)).await;

    assert_eq!(results[0].as_ref().unwrap().json()["uri"], "/outside");
}

#[tokio::test(start_paused = true)]
async fn a_handler_cannot_have_its_request_sent_again() {
    let runs = Counter::default();
    let counter = runs.clone();
    let forbid = async move || {
        counter.add();
        (StatusCode::FORBIDDEN, [("batch-rejected", "1")])
    };
    let app = Router::new().fallback(forbid).with_batch(BatchLayer::new());

    let results = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

    assert_eq!(results[0].as_ref().unwrap().status, 403);
    assert_eq!(runs.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn no_spelling_of_a_link_refers_to_another_callers_entity() {
    for (media, body) in [
        ("application/json", r#"{"@odata.id":"\u00241"}"#),
        ("application/json", r#"{"@id":"$1"}"#),
        ("application/json", r#"{"Owner@bind":["$1"]}"#),
        ("text/xml", "<uri>$1</uri>"),
    ] {
        let client =
            GatherLayer::new(BatchRequest::odata_multipart("/$batch")).layer(app(every_format()));
        let link = http::Request::post("/mirror").header("content-type", media);

        let results = all(
            &client,
            [get("/secret"), link.body(body.into()).unwrap(), get("/a")],
        )
        .await;

        assert_eq!(results[1].as_ref().unwrap().text(), body, "{media:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn odata_json_keeps_separate_cookies_and_a_null_body() {
    let cookies = ["a=1; Expires=Fri, 01 Jan 2100 00:00:00 GMT", "b=2"];
    let handler = async move || {
        (
            AppendHeaders(cookies.map(|cookie| ("set-cookie", cookie))),
            axum::Json(()),
        )
    };
    let app = routes()
        .route("/null", any(handler))
        .with_batch(every_format());
    let client = GatherLayer::new(BatchRequest::odata("/$batch")).layer(app);

    let results = all(&client, ["/null", "/status/200"].map(get)).await;

    let [null, empty] = [0, 1].map(|caller| results[caller].as_ref().unwrap());
    assert_eq!(Vec::from_iter(null.headers.get_all("set-cookie")), cookies);
    assert_eq!([null.text(), empty.text()], ["null", ""]);
}

#[tokio::test]
async fn continue_on_error_is_read_with_a_value_and_in_a_list() {
    let error = async || {
        (
            [("content-type", MIXED)],
            "--b\n\nHTTP/1.1 400 Bad Request\n--b--",
        )
    };
    for (prefer, is_of_first_call) in [
        ("continue-on-error=true", false),
        ("odata.continue-on-error, return=minimal", false),
        ("continue-on-error=false", true),
    ] {
        let batch = BatchRequest::odata_multipart("/")
            .header("prefer", prefer)
            .get("a")
            .get("b");

        let result = batch.send(Router::new().fallback(error)).await;

        assert_eq!(result.is_ok(), is_of_first_call, "{prefer}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_request_is_lost_while_its_batch_closes() {
    let client = gathering()
        .wait(Duration::ZERO)
        .layer(app(BatchLayer::new()));
    let callers = (0..8).map(|_| {
        let client = client.clone();
        tokio::spawn(async move {
            for _ in 0..500 {
                timeout(secs(20), one(&client, get("/status/204")))
                    .await
                    .unwrap()
                    .unwrap();
            }
        })
    });

    assert!(join_all(callers).await.iter().all(Result::is_ok));
}
