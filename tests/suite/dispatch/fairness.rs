//! A batch whose handlers compute lets the server's other clients in. The tests count calls.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::io::AsyncReadExt;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

const BATCHES: usize = 4;
const CALLS: usize = 40;

#[derive(Clone, Copy, Debug)]
enum Handler {
    ReadyAtOnce,
    ComputesAfterAWait,
    ComputesBetweenWaits,
    WakesItself,
}

/// Returns how many calls compute between a bystander's write to a socket and the server's read.
async fn calls_before_a_bystander_is_served(layer: BatchLayer, handler: Handler) -> usize {
    let (listener, address) = listen().await;
    let bystander = Arc::new(std::net::TcpStream::connect(address).unwrap());
    let (mut socket, _) = listener.accept().await.unwrap();
    let computed = Counter::default();
    let counter = computed.clone();
    let server = tokio::spawn(async move {
        socket.read_u8().await.unwrap();
        counter.get()
    });
    let barrier = Arc::new(tokio::sync::Barrier::new(BATCHES * CALLS));
    let compute = async move || {
        match handler {
            Handler::ReadyAtOnce => {}
            Handler::WakesItself => wake_and_yield().await,
            _ => _ = barrier.wait().await,
        }
        if computed.add() == 10 {
            (&*bystander).write_all(b"!").unwrap();
        }
        std::thread::sleep(Duration::from_millis(1));
        match handler {
            Handler::ComputesBetweenWaits => _ = barrier.wait().await,
            Handler::WakesItself => wake_and_yield().await,
            _ => {}
        }
    };
    let app = Router::new().fallback(compute).with_batch(layer);
    let batches = (0..BATCHES).map(|_| {
        let app = app.clone();
        tokio::spawn(async move { send(&app, in_any_order(["/a"; CALLS])).await.statuses() })
    });
    for (batch, statuses) in join_all(batches).await.into_iter().enumerate() {
        assert_eq!(statuses.unwrap(), [200; CALLS], "batch {batch}");
    }
    server.await.unwrap() - 10
}

/// Yields in the way that keeps a task in tokio's run queue.
async fn wake_and_yield() {
    let mut has_yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return std::task::Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await
}

#[tokio::test]
async fn a_bystander_waits_for_only_a_few_calls_of_each_batch() {
    for (mode, layer) in [
        ("default", BatchLayer::new()),
        ("streamed", BatchLayer::new().stream_answers(CALLS)),
        ("unordered", BatchLayer::new().allow_unordered()),
    ] {
        for handler in [
            Handler::ReadyAtOnce,
            Handler::ComputesAfterAWait,
            Handler::ComputesBetweenWaits,
            Handler::WakesItself,
        ] {
            let calls = calls_before_a_bystander_is_served(layer.clone(), handler).await;

            assert!(calls <= 3 * BATCHES, "{mode}, {handler:?}: {calls} calls");
        }
    }
}

#[tokio::test]
async fn concurrency_bounds_the_wait_beside_spawned_calls() {
    let layer = BatchLayer::new().spawn_calls().concurrency(2);

    let calls = calls_before_a_bystander_is_served(layer, Handler::ReadyAtOnce).await;

    // Tokio polls its sockets at least every 61 tasks.
    assert!(calls <= 61 + 2 * BATCHES, "{calls} calls");
}

#[tokio::test]
async fn a_call_that_computes_does_not_starve_the_body_of_an_open_slot() {
    let is_read = Arc::new(AtomicBool::new(false));
    let (for_download, rounds) = (Arc::clone(&is_read), Counter::default());
    let download = async move || {
        let pieces = stream::iter(0..30).then(move |piece| {
            for_download.store(piece == 29, SeqCst);
            wake_and_yield().map(|()| Ok::<_, String>(vec![b'x'; 64 * KIB]))
        });
        Body::from_stream(pieces)
    };
    let counter = rounds.clone();
    let compute = async move || {
        while !is_read.load(SeqCst) && counter.add() < 1000 {
            std::thread::sleep(Duration::from_micros(600));
            wake_and_yield().await;
        }
    };
    let app = Router::new()
        .route("/download", get(download))
        .route("/compute", get(compute))
        .with_batch(BatchLayer::new().stream_answers(2));

    gets(app, ["/download", "/compute"]).await;

    assert!(rounds.get() < 300, "{} rounds", rounds.get());
}
