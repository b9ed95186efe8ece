//! In an unordered batch, a long body waits for the other calls, because a body that breaks ends
//! the whole response.

use axum::Router;
use axum::body::Body;
use axum::extract::Path;
use axum::routing::get;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

/// `/{ending}/{kib}/{seconds}` sends that much at once, and after that time `ends` or `breaks`.
fn downloads(layer: BatchLayer) -> Router {
    let download = async |Path((ending, kib, seconds)): Path<(String, usize, u64)>| {
        let start = stream::repeat(Ok(Bytes::from(vec![b'x'; 4 * KIB]))).take(kib / 4);
        let end = stream::once(async move {
            sleep(secs(seconds)).await;
            (ending == "ends").then(Bytes::new).ok_or("reset")
        });
        Body::from_stream(start.chain(end))
    };
    let late = async |Path(kib): Path<usize>| {
        sleep(secs(1)).await;
        vec![b'y'; kib * KIB]
    };
    let whole = async |Path(kib): Path<usize>| in_frames(&vec![b'z'; kib * KIB], 4 * KIB);
    routes()
        .route("/{ending}/{kib}/{seconds}", get(download))
        .route("/whole/{kib}", get(whole))
        .route("/late/{kib}", get(late))
        .with_batch(layer.allow_unordered())
}

/// Returns the call, the status and the second at which each slot begins, until the response ends
/// or breaks.
async fn beginnings<const N: usize>(app: Router, paths: [&str; N]) -> Vec<(usize, u16, u64)> {
    let start = Instant::now();
    let mut body = app.oneshot(in_any_order(paths)).await.unwrap().into_body();
    let (mut slots, mut text) = (Vec::new(), String::new());
    while let Some(Ok(frame)) = body.frame().await {
        text += &String::from_utf8_lossy(&frame.into_data().unwrap());
        let parts = text.split("Content-ID: response-").skip(1 + slots.len());
        for (call, response) in parts.filter_map(|part| part.split_once("\r\n\r\nHTTP/1.1 ")) {
            let status = response[..3].parse().unwrap();
            slots.push((call.parse().unwrap(), status, start.elapsed().as_secs()));
        }
    }
    slots
}

#[tokio::test(start_paused = true)]
async fn a_download_that_breaks_while_it_waits_costs_only_its_slot() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let slots = beginnings(downloads(layer), ["/breaks/300/1", "/sleep/2"]).await;

        assert_eq!(slots, [(0, 500, 1), (1, 200, 2)], "{mode}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_that_stalls_does_not_delay_a_short_response() {
    for (mode, layer) in modes(BatchLayer::new().timeout(secs(30))) {
        let slots = beginnings(downloads(layer), ["/ends/300/999", "/sleep/1"]).await;

        assert_eq!(slots, [(1, 200, 1), (0, 200, 1)], "{mode}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_is_sent_as_soon_as_it_is_whole() {
    let paths = ["/ends/300/8", "/ends/300/1", "/sleep/9"];

    let slots = beginnings(downloads(BatchLayer::new()), paths).await;

    assert_eq!(slots, [(1, 200, 1), (0, 200, 8), (2, 200, 9)]);
}

#[tokio::test(start_paused = true)]
async fn a_download_waits_for_a_call_that_has_yet_to_start() {
    let app = downloads(BatchLayer::new().concurrency(1));

    let slots = beginnings(app, ["/ends/300/9", "/sleep/1", "/sleep/1"]).await;

    assert_eq!(slots, [(1, 200, 1), (2, 200, 2), (0, 200, 2)]);
}

#[tokio::test(start_paused = true)]
async fn two_downloads_do_not_wait_for_each_other() {
    let slots = beginnings(downloads(BatchLayer::new()), ["/ends/300/5"; 2]).await;

    assert_eq!(slots, [(0, 200, 0), (1, 200, 5)]);
}

#[tokio::test(start_paused = true)]
async fn a_download_begins_at_once_if_it_would_keep_a_call_out_of_the_window() {
    let app = downloads(BatchLayer::new().stream_answers(2));

    let slots = beginnings(app, ["/ends/300/1", "/sleep/9", "/sleep/1"]).await;

    assert_eq!(slots, [(0, 200, 0), (2, 200, 1), (1, 200, 9)]);
}

#[tokio::test(start_paused = true)]
async fn waiting_downloads_are_no_backlog_that_keeps_calls_from_starting() {
    let mut paths = ["/ends/300/9"; 8];
    (paths[0], paths[7]) = ("/sleep/5", "/a");

    let slots = beginnings(downloads(BatchLayer::new()), paths).await;

    assert_eq!(slots[..2], [(7, 200, 0), (0, 200, 5)]);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_download_does_not_push_another_response_over_the_limit() {
    let app = downloads(BatchLayer::new().max_response_bytes(400 * KIB));

    let slots = beginnings(app, ["/ends/300/9", "/late/200"]).await;

    assert_eq!(slots, [(1, 200, 1), (0, 200, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_download_begins_once_it_has_filled_the_memory_for_reading_ahead() {
    let app = downloads(BatchLayer::new().max_response_bytes(1024 * KIB));

    let slots = beginnings(app, ["/ends/4096/0", "/sleep/60"]).await;

    assert_eq!(slots, [(0, 200, 0), (1, 200, 60)]);
}

#[tokio::test(start_paused = true)]
async fn a_download_that_does_not_fit_into_memory_overtakes_no_earlier_one() {
    let app = downloads(BatchLayer::new().max_response_bytes(600 * KIB));

    let slots = beginnings(app, ["/ends/300/0", "/ends/300/0", "/ends/300/35"]).await;

    assert_eq!(slots, [(0, 200, 0), (1, 200, 0), (2, 200, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_download_that_is_ready_goes_before_one_that_stalls() {
    let paths = ["/ends/300/35", "/whole/300"];

    let slots = beginnings(downloads(BatchLayer::new()), paths).await;

    assert_eq!(slots, [(1, 200, 0), (0, 200, 0)]);
}
