//! Slots in the order in which their calls end.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::get;
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::{Layer, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_http::decompression::DecompressionLayer;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::sockets::{client, read_until, serve, to};
use crate::support::store::Store;
use crate::support::*;

const SLOW_FIRST: [&str; 3] = ["/sleep/3", "/sleep/1", "/sleep/2"];

fn unordered() -> BatchLayer {
    BatchLayer::new().allow_unordered()
}

/// Returns the index of each slot's call, in the order of the response.
fn order(response: &TestResponse) -> Vec<usize> {
    let index = |slot: &TestResponse| slot.id.as_ref()?.strip_prefix("response-")?.parse().ok();
    response.parts().iter().filter_map(index).collect()
}

/// Returns an app whose calls respond with 50 KiB after `seconds`, and how many have started.
fn large_responses(layer: BatchLayer, seconds: u64) -> (Router, Counter) {
    let started = Counter::default();
    let counter = started.clone();
    let handler = async move || {
        counter.add();
        if seconds > 0 {
            sleep(secs(seconds)).await;
        }
        vec![b'x'; 50 * KIB]
    };
    (Router::new().fallback(handler).with_batch(layer), started)
}

#[tokio::test(start_paused = true)]
async fn slots_are_sent_as_their_calls_end_in_every_mode() {
    for (mode, layer) in modes(unordered().max_batches(1)) {
        let response = send(&app(layer), in_any_order(SLOW_FIRST)).await;

        assert_eq!(order(&response), [1, 2, 0], "{mode}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_does_not_allow_it_keeps_the_request_order() {
    for (case, layer) in [
        ("default", BatchLayer::new()),
        ("forward_cookies", unordered().forward_cookies()),
    ] {
        let response = send(&app(layer), in_any_order(SLOW_FIRST)).await;

        assert_eq!(order(&response), [0, 1, 2], "{case}");
        assert_eq!(response.headers.get("x-accel-buffering"), None, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_ask_gets_the_request_order() {
    for accept in [
        "*/*",
        "multipart/mixed",
        "multipart/mixed; order=any; q=0",
        "text/plain; order=any",
    ] {
        let request = with(batch_with_ids(SLOW_FIRST), &[("accept", accept)]);

        assert_eq!(
            order(&send(&app(unordered()), request).await),
            [0, 1, 2],
            "{accept}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_with_a_call_that_may_write_gets_the_usual_response() {
    for call in [
        "POST /a",
        "OPTIONS /a",
        "GET /a\r\nX-HTTP-Method-Override: POST",
    ] {
        let body = format!("--b\r\nContent-ID: 0\r\n\r\n{call}\r\n--b--");
        let request = with(post("/batch", MIXED, body), &[("accept", ANY_ORDER)]);

        let response = send(&app(unordered()), request).await;

        assert_eq!(response.headers.get("x-accel-buffering"), None, "{call}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_atomic_batch_gets_the_usual_response() {
    let app = app(unordered().transactions(Store::default()));

    let response = send(
        &app,
        with(in_any_order(SLOW_FIRST), &[("isolation", "snapshot")]),
    )
    .await;

    assert_eq!(order(&response), [0, 1, 2]);
    assert_eq!(response.headers.get("x-accel-buffering"), None);
}

#[tokio::test(start_paused = true)]
async fn calls_without_ids_of_their_own_get_the_request_order() {
    for second_id in ["", "Content-ID: 0\r\n"] {
        let body = format!(
            "--b\r\nContent-ID: 0\r\n\r\nGET /sleep/1\r\n--b\r\n{second_id}\r\nGET /status/201\r\n--b--"
        );
        let request = with(post("/batch", MIXED, body), &[("accept", ANY_ORDER)]);

        assert_eq!(
            send(&app(unordered()), request).await.statuses(),
            [200, 201],
            "{second_id}"
        );
    }
}

#[tokio::test]
async fn calls_do_not_inherit_the_accept_that_asks_for_it() {
    let response = send(&app(BatchLayer::new()), in_any_order(["/a"])).await;

    assert_eq!(response.parts()[0].json()["headers"].get("accept"), None);
}

#[tokio::test(start_paused = true)]
async fn concurrency_and_the_window_bound_the_calls_in_flight() {
    for (case, layer) in [
        ("concurrency", unordered().concurrency(2)),
        ("window", unordered().stream_answers(2)),
    ] {
        let response = send(
            &app(layer),
            in_any_order(["/sleep/9", "/sleep/2", "/sleep/1"]),
        )
        .await;

        assert_eq!(order(&response), [1, 2, 0], "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn deadlines_and_on_call_apply() {
    for (case, layer) in [
        ("timeout", unordered().timeout(secs(2))),
        ("call_timeout", unordered().call_timeout(secs(2))),
    ] {
        let reports = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&reports);
        let layer = layer.on_call(move |call| seen.lock().unwrap().push(call.index()));

        let response = send(&app(layer), in_any_order(["/sleep/9", "/sleep/1"])).await;

        assert_eq!(response.statuses(), [200, 504], "{case}");
        assert_eq!(*reports.lock().unwrap(), [1, 0], "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_counts_against_max_batches_until_its_last_slot() {
    let app = app(unordered().max_batches(1));
    let first = app.clone().oneshot(in_any_order(SLOW_FIRST)).await.unwrap();

    assert_eq!(send(&app, in_any_order(["/a"])).await.status, 503);
    read(first).await;
    assert_eq!(send(&app, in_any_order(["/a"])).await.status, 200);
}

#[tokio::test(start_paused = true)]
async fn no_call_starts_while_about_a_mebibyte_waits_for_the_client() {
    let (app, started) = large_responses(unordered(), 0);

    let stalled = app.oneshot(in_any_order(["/a"; 200])).await.unwrap();
    sleep(secs(1)).await;

    assert!(
        (20..=25).contains(&started.get()),
        "{} calls",
        started.get()
    );
    assert_eq!(read(stalled).await.statuses(), [200; 200]);
}

#[tokio::test(start_paused = true)]
async fn bytes_that_were_sent_do_not_count_against_the_response_limit() {
    for seconds in [0, 1] {
        let (app, _) = large_responses(unordered().max_response_bytes(2048 * KIB), seconds);

        let response = send(&app, in_any_order(["/a"; 200])).await;

        assert_eq!(response.statuses(), [200; 200], "after {seconds} s");
    }
}

#[tokio::test(start_paused = true)]
async fn unsent_bytes_count_against_the_response_limit() {
    let (app, _) = large_responses(unordered().max_response_bytes(2048 * KIB), 1);

    let stalled = app.oneshot(in_any_order(["/a"; 200])).await.unwrap();
    sleep(secs(2)).await;

    let statuses = read(stalled).await.statuses();
    let kept = statuses.iter().filter(|&&status| status == 200).count();
    assert!((40..=45).contains(&kept), "{kept} responses");
    assert_eq!(statuses[kept..], vec![507; 200 - kept]);
}

#[tokio::test(start_paused = true)]
async fn a_long_body_arrives_whole_between_the_other_parts() {
    let long = get(async || in_frames(&vec![b'x'; 900 * KIB], 10 * KIB));
    let app = routes().route("/long", long).with_batch(unordered());

    let response = send(&app, in_any_order(["/sleep/1", "/long", "/long"])).await;

    let sizes = Vec::from_iter(response.parts().iter().map(|slot| slot.body.len()));
    assert_eq!(sizes, [900 * KIB, 900 * KIB, 0]);
}

/// Reads the fast call's part and the delimiter after it, while the slow call never ends.
async fn assert_fast_part_arrives<B>(response: http::Response<B>)
where
    B: http_body::Body<Data = bytes::Bytes, Error: std::fmt::Debug> + Send + 'static,
{
    let media = response.headers()["content-type"].to_str().unwrap();
    let end = format!("}}\r\n--{}\r\n", media.split_once("boundary=").unwrap().1);

    let text = read_until(&mut response.into_body().boxed_unsync(), &end).await;

    assert!(text.contains("Content-ID: response-1\r\n"), "{text}");
}

#[tokio::test]
async fn a_fast_part_arrives_over_http_1_and_http_2_while_a_slow_call_is_blocked() {
    let address = serve(app(unordered())).await;
    for is_http2 in [false, true] {
        let request = to(address, in_any_order(["/sleep/9999", "/fast"]));

        assert_fast_part_arrives(client(is_http2).request(request).await.unwrap()).await;
    }
}

#[tokio::test]
async fn a_fast_part_arrives_through_compression() {
    let address = serve(app(unordered()).layer(CompressionLayer::new())).await;
    let client = client(false).map_response(|response: http::Response<_>| {
        assert_eq!(response.headers()["content-encoding"], "gzip");
        response
    });
    let request = to(address, in_any_order(["/sleep/9999", "/fast"]));

    let response = DecompressionLayer::new()
        .layer(client)
        .oneshot(request)
        .await
        .unwrap();

    assert_fast_part_arrives(response).await;
}
