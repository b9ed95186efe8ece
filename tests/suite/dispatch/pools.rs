//! Batches beside pools and inner limits.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Path;
use axum::routing::any;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tower::{ServiceBuilder, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

#[tokio::test]
async fn an_idle_server_sheds_no_call() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let service = ServiceBuilder::new()
            .layer(layer)
            .load_shed()
            .buffer(100_000)
            .load_shed()
            .concurrency_limit(100_000)
            .service(routes());
        // Reading these frames leaves more or less of the task's budget.
        for count in (120..=130).chain([1]) {
            let body = Bytes::from(multipart_body(["GET /status/200"; 300]));
            let (sender, mut receiver) =
                tokio::sync::mpsc::unbounded_channel::<Result<_, String>>();
            (1..count).for_each(|_| sender.send(Ok(Bytes::new())).unwrap());
            sender.send(Ok(body)).unwrap();
            drop(sender);
            let body = Body::from_stream(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
            let response = tokio::spawn(service.clone().oneshot(post("/batch", MIXED, body)));
            assert_eq!(
                read(response.await.unwrap().unwrap()).await.statuses(),
                [200; 300],
                "{mode}, count {count:?}"
            );
        }
    }
}

/// `/short` takes a connection after a moment. `/export/{kib}/{millis}` holds one while its body is
/// read, which takes that long.
fn exports(connections: usize) -> Router {
    let pool = Arc::new(Semaphore::new(connections));
    let for_short = Arc::clone(&pool);
    let short = async move || {
        sleep(millis(1)).await;
        drop(for_short.acquire().await);
    };
    let export = async move |Path((kib, time)): Path<(usize, u64)>| {
        let connection = pool.acquire_owned().await;
        let pieces = stream::iter(0..kib / 64).then(move |piece| {
            let _held = &connection;
            async move {
                // The start comes at once, so that the body is known to be long.
                if piece == 5 {
                    sleep(millis(time)).await;
                }
                Ok::<_, String>(vec![b'x'; 64 * KIB])
            }
        });
        ([("content-type", "text/plain")], Body::from_stream(pieces))
    };
    routes()
        .route("/short", any(short))
        .route("/export/{kib}/{millis}", any(export))
}

/// Returns the status and the length of each slot, in both formats that stream.
async fn streamed(app: &Router, paths: &[&str]) -> Vec<(u16, usize)> {
    let calls = Vec::from_iter(paths.iter().map(|&path| (path, &[][..])));
    let mut results = Vec::new();
    for format in [Format::Multipart, Format::Json] {
        let slots = timeout(secs(3600), format.send(app, &calls))
            .await
            .expect("it hangs");
        let shown = |slot: &TestResponse| match slot.status {
            200 => (200, slot.body.len() / KIB),
            0 => (504, 0),
            status => (status, 0),
        };
        results.push(Vec::from_iter(slots.iter().map(shown)));
    }
    assert_eq!(results[0], results[1]);
    results.remove(0)
}

#[tokio::test(start_paused = true)]
async fn long_bodies_do_not_sit_on_connections_that_an_earlier_call_needs() {
    let paths = [
        "/short",
        "/export/512/0",
        "/export/512/0",
        "/export/512/0",
        "/export/512/0",
    ];
    let layer = BatchLayer::new().stream_answers(16);
    for (case, layer) in [
        ("not spawned", layer.clone()),
        ("spawned", layer.clone().spawn_calls()),
    ] {
        let slots = streamed(&exports(4).with_batch(layer), &paths).await;
        assert_eq!(
            slots,
            [(200, 0), (200, 512), (200, 512), (200, 512), (200, 512)],
            "{case}"
        );
    }
    // With no memory to read ahead into, one export has to give way.
    let slots = streamed(&exports(4).with_batch(layer.max_response_bytes(10)), &paths).await;
    assert_eq!(
        slots,
        [(200, 0), (200, 512), (200, 512), (200, 512), (507, 0)]
    );
}

#[tokio::test(start_paused = true)]
async fn waiting_for_its_turn_is_not_a_calls_time() {
    for limit in [10, 64 << 20] {
        let layer = BatchLayer::new()
            .stream_answers(8)
            .max_response_bytes(limit);
        let app = exports(9).with_batch(layer.call_timeout(millis(500)));
        assert_eq!(
            streamed(&app, &["/export/512/300"; 3]).await,
            [(200, 512); 3],
            "limit {limit:?}"
        );
        assert_eq!(
            streamed(&app, &["/sleep/9", "/export/512/300"]).await,
            [(504, 0), (200, 512)],
            "limit {limit:?}"
        );

        let mut body = app
            .oneshot(batch("/batch", ["GET /export/2048/300"]))
            .await
            .unwrap()
            .into_body();
        while let Some(frame) = body.frame().await {
            frame.expect("a slow reader is not the call's fault");
            sleep(millis(200)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_that_is_not_open_times_out_alone() {
    let layer = BatchLayer::new().stream_answers(8);
    for (case, layer) in [
        ("call timeout", layer.clone().call_timeout(secs(2))),
        ("batch timeout", layer.timeout(secs(2))),
    ] {
        let paths = ["/sleep/9", "/export/512/9000", "/export/512/0"];
        assert_eq!(
            streamed(&exports(9).with_batch(layer), &paths).await,
            [(504, 0), (504, 0), (200, 512)],
            "{case}"
        );
    }
}
