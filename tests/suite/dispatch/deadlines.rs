//! Batches beside pools, inner limits and other users.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Request};
use axum::routing::{any, get};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http_body_util::BodyExt;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

const KIB: usize = 1024;

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[tokio::test(start_paused = true)]
async fn nothing_starts_after_its_deadline() {
    let limits = [
        every_format().timeout(millis(100)),
        every_format().call_timeout(millis(100)),
    ];
    for (n, layer) in limits.into_iter().flat_map(modes).enumerate() {
        for &format in ALL {
            let started = Counter::default();
            let counter = started.clone();
            let routes = Router::new().fallback(async move || {
                counter.add();
                sleep(millis(80)).await;
            });
            let limit = GlobalConcurrencyLimitLayer::new(1);
            let around = layer.layer(limit.layer(routes.clone()));
            read(
                around
                    .oneshot(format.post(format.calls(100)))
                    .await
                    .unwrap(),
            )
            .await;
            send(
                &routes.layer(limit).with_batch(layer.clone()),
                format.post(format.calls(100)),
            )
            .await;
            sleep(secs(60)).await;
            // Calls that run one after another each have their own `call_timeout`.
            let wanted = if format.is_sequential() && n >= 3 {
                100
            } else {
                2
            };
            assert_eq!(started.get(), 2 * wanted, "{format:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_answered_is_never_shown_as_unanswered() {
    let stalls = async || {
        (
            StatusCode::CREATED,
            Body::from_stream(stream::pending::<Result<Bytes, String>>()),
        )
    };
    let breaks = async || (StatusCode::CREATED, frames([Err("reset")]));
    let routes = Router::new()
        .route("/stalls", any(stalls))
        .route("/breaks", any(breaks));
    for layer in modes(BatchLayer::new().timeout(secs(1))) {
        let calls = json!([
            {"method": "POST", "relative_url": "stalls"},
            {"method": "POST", "relative_url": "breaks"},
            {"relative_url": "stalls"},
        ]);
        let answer = send(&routes.clone().with_batch(layer), json_batch(calls)).await;
        assert_eq!(answer.codes(), [504, 500, 0]);
        assert_eq!(answer.text().matches("ran and answered 201").count(), 2);
    }
}

#[tokio::test]
async fn an_idle_server_sheds_no_call() {
    for layer in modes(BatchLayer::new()) {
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
                [200; 300]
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

/// The status and the length of each slot, in both formats that stream.
async fn streamed(app: &Router, paths: &[&str]) -> Vec<(u16, usize)> {
    let calls = Vec::from_iter(paths.iter().map(|&path| (path, &[][..])));
    let mut results = Vec::new();
    for format in [Format::Multipart, Format::Json] {
        let slots = timeout(secs(3600), format.send(app, &calls))
            .await
            .expect("it hangs");
        let shown = |slot: &Answer| match slot.status {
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
    for layer in [layer.clone(), layer.clone().spawn_calls()] {
        let slots = streamed(&exports(4).with_batch(layer), &paths).await;
        assert_eq!(
            slots,
            [(200, 0), (200, 512), (200, 512), (200, 512), (200, 512)]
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
            [(200, 512); 3]
        );
        assert_eq!(
            streamed(&app, &["/sleep/9", "/export/512/300"]).await,
            [(504, 0), (200, 512)]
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
    for layer in [layer.clone().call_timeout(secs(2)), layer.timeout(secs(2))] {
        let paths = ["/sleep/9", "/export/512/9000", "/export/512/0"];
        assert_eq!(
            streamed(&exports(9).with_batch(layer), &paths).await,
            [(504, 0), (504, 0), (200, 512)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_ends_at_the_deadline() {
    let app = app(every_format().timeout(secs(5)));
    for &format in ALL {
        let body = format.calls(3);
        for sent in [0, 3, body.len() - 3] {
            let start = stream::iter([Ok::<_, String>(body[..sent].to_owned())]);
            let (request, began) = (
                format.post(Body::from_stream(start.chain(stream::pending()))),
                Instant::now(),
            );
            send(&app, request).await.assert_refused(408, "deadline");
            assert_eq!(began.elapsed(), secs(5));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_counts_until_its_answer_is_sent_or_dropped() {
    for layer in modes(every_format().max_batches(2)) {
        for &format in ALL {
            let (app, ran) = counted(layer.clone());
            let request = || format.post(format.calls(2));
            let unread = app.clone().oneshot(request()).await.unwrap();
            let dropped = app.clone().oneshot(request()).await.unwrap();
            sleep(secs(1)).await;
            let refused = send(&app, request()).await;
            refused.assert_refused(503, "limit of 2 batches");
            assert_eq!(
                (refused.headers.contains_key("retry-after"), ran.get()),
                (true, 4)
            );
            assert_eq!(
                send(&app, post("/query", FORM, "Action=A")).await.status,
                200
            );

            drop(dropped);
            let held = app.clone().oneshot(request()).await.unwrap();
            assert_eq!(
                (held.status(), read(unread).await.status),
                (StatusCode::OK, 200)
            );
            assert_eq!(send(&app, request()).await.status, 200);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_counts_from_its_head_and_one_more_is_not_read() {
    let app = app(BatchLayer::new().max_batches(1));
    let stalled = || {
        post(
            "/batch",
            MIXED,
            Body::from_stream(stream::pending::<Result<Bytes, String>>()),
        )
    };
    let first = tokio::spawn(app.clone().oneshot(stalled()));
    sleep(secs(1)).await;
    assert_eq!(send(&app, stalled()).await.status, 503);
    first.abort();
    sleep(secs(1)).await;
    assert_eq!(send(&app, batch("/batch", ["GET /a"])).await.status, 200);
}

#[tokio::test]
async fn a_client_that_stops_reading_keeps_its_place() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let large = Router::new().route("/a", get(async || vec![b'x'; 32 << 20]));
    let app = large.with_batch(BatchLayer::new().max_batches(1));
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, app.clone()).into_future());
    let body = multipart_body(["GET /a"]);
    let head = format!(
        "POST /batch HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-type: {MIXED}\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
    socket.write_all((head + &body).as_bytes()).await.unwrap();
    socket.read_exact(&mut vec![0; 1 << 20]).await.unwrap();
    assert_eq!(send(&app, batch("/batch", ["GET /b"])).await.status, 503);
    assert!(socket.read_to_end(&mut Vec::new()).await.unwrap() > 31 << 20);
    assert_eq!(send(&app, batch("/batch", ["GET /b"])).await.status, 200);
}

#[tokio::test]
async fn the_heads_of_answers_count_against_the_limit() {
    let routes = Router::new().fallback(async |_: Request| [("x-large", "x".repeat(40 * KIB))]);
    for &format in ALL {
        let app = routes
            .clone()
            .with_batch(every_format().max_response_bytes(100 * KIB));
        let answer = send(&app, format.post(format.calls(5))).await;
        assert_eq!(answer.text().matches("ran and answered 200").count(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_reads_nothing_for_the_timeout_loses_its_place_and_its_buffers() {
    struct Watched(Vec<u8>, #[expect(dead_code)] Arc<()>);
    impl AsRef<[u8]> for Watched {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    for layer in modes(BatchLayer::new().max_batches(1).timeout(secs(10))) {
        let alive = Arc::new(());
        let watch = Arc::downgrade(&alive);
        let large =
            async move || Bytes::from_owner(Watched(vec![0; 999 * KIB], watch.upgrade().unwrap()));
        let app = Router::new().route("/a", get(large)).with_batch(layer);
        let response = app.clone().oneshot(batch("/batch", ["GET /a"])).await;
        let mut body = response.unwrap().into_body();
        for _ in 0..3 {
            body.frame().await.unwrap().unwrap();
            sleep(secs(9)).await;
            assert_eq!(send(&app, batch("/batch", ["GET /b"])).await.status, 503);
        }
        sleep(secs(2)).await;
        assert_eq!(send(&app, batch("/batch", ["GET /b"])).await.status, 200);
        assert_eq!(Arc::strong_count(&alive), 1);
        assert!(body.collect().await.is_err());
    }
}
