//! The layer that gathers single requests into batches.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, Service, ServiceExt};
use tower_http_batch::BatchLayer;
use tower_http_batch::client::{BatchRequest, GatherLayer};

use crate::support::formats::every_format;
use crate::support::gather::{all, gathering, get, one, server};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_batch_leaves_when_it_is_full_or_has_waited() {
    let full = GatherLayer::new(BatchRequest::multipart("/batch").max_calls(4));
    for (layer, count, sizes, seconds) in [
        (full.clone(), 8, vec![4, 4], 0),
        (full, 6, vec![2, 4], 3),
        (gathering().max_bytes(4000), 7, vec![1, 3, 3], 3),
        (gathering(), 1, vec![1], 3),
    ] {
        let ((app, sent), start) = (server(BatchLayer::new()), Instant::now());
        let client = layer.wait(secs(3)).layer(app);
        let bodies = Vec::from_iter((0..count).map(|n| format!("{n:1000}")));
        let requests = bodies.iter().map(|body| {
            http::Request::post("/mirror")
                .body(body.clone().into())
                .unwrap()
        });
        let responses = all(&client, requests)
            .await
            .into_iter()
            .map(|response| response.unwrap().text().to_owned());
        assert_eq!(
            (Vec::from_iter(responses), sent.sizes(), start.elapsed()),
            (bodies, sizes, secs(seconds)),
            "count {count:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_a_batch_would_change_goes_on_by_itself() {
    let put = |body: Body| http::Request::put("/a").body(body).unwrap();
    let mut marked = get("/a");
    marked.extensions_mut().insert(7);
    for (case, request, body) in [
        (
            "a streamed body",
            put(frames([Ok("a".into()), Ok("b".into())])),
            "ab".to_owned(),
        ),
        (
            "a long body",
            put("x".repeat(2000).into()),
            "x".repeat(2000),
        ),
        (
            "another host in the URI",
            get("http://other.test/a"),
            String::new(),
        ),
        (
            "another host in the header",
            with(get("/a"), &[("host", "other.test")]),
            String::new(),
        ),
        (
            "a forwarding header",
            with(get("/a"), &[("x-forwarded-for", "10.0.0.1")]),
            String::new(),
        ),
        ("dot segments", get("/b/../a"), String::new()),
        (
            "escaped line ends in the query",
            get(r"/a?text=one\r\n\r\ntwo"),
            String::new(),
        ),
        ("an extension", marked, String::new()),
    ] {
        let (app, sent) = server(BatchLayer::new());
        let client = gathering().max_bytes(2000).layer(app);
        let responses = all(&client, [get("/a"), request, get("/a")]).await;
        assert_eq!(
            responses[1].as_ref().unwrap().json()["body"],
            body,
            "{case}"
        );
        assert_eq!(sent.sizes(), [1, 2], "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_caller_gets_anothers_headers_or_response() {
    let templates = [
        ("multipart", BatchRequest::multipart("/batch")),
        ("JSON", BatchRequest::json("/batch")),
        ("OData JSON", BatchRequest::odata("/$batch")),
    ];
    for (case, template) in templates {
        let client = GatherLayer::new(template.header("x-key", "ours")).layer(app(every_format()));
        let signed = with(
            get("/secret"),
            &[("authorization", "first"), ("cookie", "a=1")],
        );
        let thief = with(get("/a?{result=1:$.headers}"), &[("if-match", "$1")]);
        let responses = all(
            &client,
            [signed, get("/a"), thief, get("http://other.test/a")],
        )
        .await;
        let texts = Vec::from_iter(
            responses
                .iter()
                .map(|response| response.as_ref().unwrap().text()),
        );
        assert_eq!(
            Vec::from_iter(texts.iter().map(|text| text.contains("first"))),
            [true, false, false, false],
            "{case}"
        );
        assert_eq!(
            Vec::from_iter(texts.iter().map(|text| text.contains("ours"))),
            [true, true, true, false],
            "{case}"
        );
        assert!(texts[2].contains("{result=1:$.headers}"), "{case}");
        assert!(texts[2].contains("$1"), "{case}");
    }
}

/// Sends two requests in one batch, and checks that `app` gets only that batch and that both fail.
async fn assert_both_fail(app: Router, cause: &str, may_have_run: bool) {
    let envelopes = Counter::default();
    let counter = envelopes.clone();
    let app = app.layer(tower::util::MapRequestLayer::new(
        move |request: Request| {
            counter.add();
            request
        },
    ));

    let results = all(&gathering().layer(app), [get("/a"), get("/b")]).await;

    for (call, result) in results.into_iter().enumerate() {
        let error = result.unwrap_err();
        assert!(
            error.to_string().contains(cause),
            "{cause}, call {call}: {error}"
        );
        assert_eq!(error.may_have_run(), may_have_run, "{cause}, call {call}");
    }
    assert_eq!(envelopes.get(), 1, "{cause}");
}

#[tokio::test(start_paused = true)]
async fn the_writes_of_a_batch_that_gets_400_did_not_run_and_are_not_resent() {
    let app = Router::new().fallback(http::StatusCode::BAD_REQUEST);
    let writes = ["/a", "/b"].map(|uri| http::Request::post(uri).body(Body::empty()).unwrap());

    let results = all(&gathering().layer(app), writes).await;

    let error = results[1].as_ref().unwrap_err();
    assert_eq!(error.refusal().unwrap().status(), 400);
    assert!(!error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn the_calls_of_a_batch_that_gets_502_may_have_run_and_are_not_resent() {
    let app = Router::new().fallback(http::StatusCode::BAD_GATEWAY);

    assert_both_fail(app, "may have run: the batch was refused with 502", true).await;
}

#[tokio::test(start_paused = true)]
async fn the_calls_of_a_batch_with_a_broken_response_may_have_run_and_are_not_resent() {
    let broken = |body: fn() -> Body| {
        Router::new().fallback(async move || ([("content-type", MIXED)], body()))
    };
    for (app, cause) in [
        (
            broken(|| "nonsense".into()),
            "the batch's answer cannot be read",
        ),
        (broken(|| frames([Err("reset")])), "the batch could not be"),
        (
            broken(|| "--b--".into()),
            "the batch's answer has nothing in its slot",
        ),
    ] {
        assert_both_fail(app, &format!("may have run: {cause}"), true).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_null_slot_is_an_error_for_its_caller_alone() {
    let server = app(BatchLayer::new().timeout(secs(1)));
    let client = GatherLayer::new(BatchRequest::json("/batch")).layer(server);

    let results = all(&client, [get("/sleep/9"), get("/a")]).await;

    assert!(results[0].as_ref().unwrap_err().may_have_run());
    assert_eq!(results[1].as_ref().unwrap().status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_gives_up_harms_nobody() {
    for (patience, sizes) in [(1, [2]), (4, [3])] {
        let (app, sent) = server(BatchLayer::new());
        let client = gathering().wait(secs(3)).layer(app);
        let first = timeout(secs(patience), one(&client, get("/sleep/5")));
        let (first, others) = tokio::join!(biased; first, all(&client, [get("/a"), get("/b")]));
        assert!(first.is_err(), "patience {patience:?}");
        assert!(others.iter().all(Result::is_ok), "patience {patience:?}");
        assert_eq!(sent.sizes(), sizes, "patience {patience:?}");
    }
    // A batch that all its callers have left releases its permit.
    let client = gathering().max_batches(1).layer(app(BatchLayer::new()));
    assert!(
        timeout(secs(1), all(&client, [get("/sleep/9999"), get("/a")]))
            .await
            .is_err()
    );
    assert!(
        timeout(secs(1), all(&client, [get("/a"), get("/a")]))
            .await
            .is_ok()
    );
}

#[tokio::test(start_paused = true)]
async fn batches_in_flight_are_bounded_with_backpressure_behind_them() {
    let (app, sent) = server(BatchLayer::new());
    let mut client = GatherLayer::new(BatchRequest::multipart("/batch").max_calls(3))
        .max_batches(2)
        .layer(app);
    let mut waiting = Vec::new();
    while let Some(ready) = ServiceExt::<Request>::ready(&mut client).now_or_never() {
        waiting.push(ready.unwrap().call(get("/sleep/10")));
    }
    sleep(secs(1)).await;
    assert_eq!((waiting.len(), sent.sizes()), (9, vec![3, 3]));
    ServiceExt::<Request>::ready(&mut client).await.unwrap();
    assert!(join_all(waiting).await.iter().all(Result::is_ok));
    assert_eq!(sent.sizes(), [3, 3, 3]);
}

fn request() -> impl Strategy<Value = http::Request<Bytes>> {
    let method = select(vec!["GET", "POST", "PUT", "DELETE", "HEAD"]);
    let path = select(vec![
        "/a",
        "/a/../b",
        "/a%20b?x=1&x=2",
        "/status/404",
        "/status/204",
        "/$1",
        "/a?%7Bresult=1:$%7D",
    ]);
    let headers = vec(
        (
            select(vec!["x-a", "authorization", "origin", "if-match"]),
            "[!-~]{0,6}|\\$1",
        ),
        0..3,
    );
    let media = select(vec![
        "",
        "text/plain",
        "application/json",
        "image/png",
        "text/plain; charset=latin1",
    ]);
    let text = prop_oneof![
        AWKWARD,
        Just("null".into()),
        Just(" {} ".into()),
        Just(r#"{"@odata.id":"$1"}"#.into())
    ];
    let body = prop_oneof![
        Just(Vec::new()),
        text.prop_map(String::into_bytes),
        vec(any::<u8>(), 1..9)
    ];
    (method, path, headers, media, body).prop_map(|(method, path, headers, media, body)| {
        let mut request = http::Request::builder().method(method).uri(path);
        for (name, value) in headers
            .iter()
            .map(|(name, value)| (*name, &**value))
            .chain([("content-type", media)])
        {
            if name != "content-type" || !value.is_empty() {
                request = request.header(name, value);
            }
        }
        request.body(body.into()).unwrap()
    })
}

/// Returns the status, and what the handler saw but for the length, which hyper leaves out when it
/// is 0.
fn comparable(response: TestResponse) -> (u16, Value) {
    let mut seen: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    if let Some(headers) = seen.get_mut("headers").and_then(Value::as_object_mut) {
        headers.remove("content-length");
    }
    (response.status, seen)
}

type TemplateAt = fn(String) -> BatchRequest;

/// A template in each format, with the format's name, for the server at a base URL.
const TEMPLATES_AT: [(&str, TemplateAt); 4] = [
    ("multipart", |base| BatchRequest::multipart(base + "/batch")),
    ("JSON", |base| BatchRequest::json(base + "/batch")),
    ("OData JSON", |base| BatchRequest::odata(base + "/$batch")),
    ("OData multipart", |base| {
        BatchRequest::odata_multipart(base + "/$batch")
    }),
];

#[test]
fn gathered_and_direct_requests_get_the_same_responses_in_process() {
    let (app, sent) = server(every_format());

    let inputs = (vec(request(), 1..12), select(&TEMPLATES_AT));
    for_all(inputs, |(requests, (format, template))| {
        let requests = || {
            requests
                .iter()
                .map(|request| request.clone().map(Body::from))
        };
        let layer = GatherLayer::new(template(String::new())).wait(Duration::ZERO);

        let gathered = block_on(all(&layer.layer(app.clone()), requests()));

        for (index, (request, result)) in requests().zip(gathered).enumerate() {
            let direct = block_on(send(&app, request));
            assert_eq!(
                comparable(result.unwrap()),
                comparable(direct),
                "{format}, request {index}"
            );
        }
    });

    assert!(sent.sizes().iter().filter(|&&size| size > 1).count() > 50);
}

#[test]
fn gathered_and_direct_requests_get_the_same_responses_on_loopback() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let (app, sent) = server(every_format());
    let (listener, address) = runtime.block_on(listen());
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |stream| stream.set_nodelay(true).unwrap());
    runtime.spawn(axum::serve(listener, app.clone()).into_future());
    let hyper = Client::builder(TokioExecutor::new()).build_http();
    let direct = Client::builder(TokioExecutor::new()).build_http();
    let base = format!("http://{address}");

    let inputs = (vec(request(), 1..12), select(&TEMPLATES_AT));
    for_all(inputs, |(requests, (format, template))| {
        let requests = || {
            requests.iter().map(|request| {
                let mut request = request.clone().map(Body::from);
                *request.uri_mut() = format!("{base}{}", request.uri()).parse().unwrap();
                request
            })
        };
        let layer = GatherLayer::new(template(base.clone())).wait(Duration::ZERO);
        let client = layer.layer(hyper.clone());
        runtime.block_on(async {
            let gathered =
                join_all(requests().map(|request| client.clone().oneshot(request))).await;

            for (index, (request, result)) in requests().zip(gathered).enumerate() {
                let wanted = read(direct.request(request).await.unwrap()).await;
                let got = read(result.unwrap()).await;
                assert_eq!(
                    comparable(got),
                    comparable(wanted),
                    "{format}, request {index}"
                );
            }
        });
    });

    assert!(sent.sizes().iter().filter(|&&size| size > 1).count() > 50);
}

#[tokio::test(start_paused = true)]
async fn a_request_gets_only_the_templates_headers_that_a_call_inherits() {
    let template = BatchRequest::multipart("/batch")
        .header("idempotency-key", "one")
        .header("accept", "multipart/mixed")
        .header("prefer", "continue-on-error, return=minimal")
        .header("x-key", "ours");
    let client = GatherLayer::new(template).layer(app(BatchLayer::new()));
    for (case, count) in [("alone", 1), ("gathered", 2)] {
        let results = all(&client, (0..count).map(|_| get("/a"))).await;

        let headers = &results[0].as_ref().unwrap().json()["headers"];
        let inherited = serde_json::json!({"prefer": "return=minimal", "x-key": "ours"});
        assert_eq!(*headers, inherited, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_request_has_the_templates_credentials_for_a_proxy() {
    let template = BatchRequest::multipart("/batch").header("proxy-authorization", "dummy");

    let response = one(&GatherLayer::new(template).layer(routes()), get("/a")).await;

    assert_eq!(
        response.unwrap().json()["headers"]["proxy-authorization"],
        "dummy"
    );
}

#[test]
fn debug_does_not_print_the_templates_credentials() {
    let template = BatchRequest::multipart("http://ann:secret@h/batch?sig=secret");
    let layer = GatherLayer::new(template.header("authorization", "secret"));

    let text = format!("{layer:?} {:?}", layer.layer(()));

    assert!(!text.contains("secret"), "{text}");
}
