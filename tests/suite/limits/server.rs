//! What batches may hold of a server at once.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::routing::get;
use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::ServiceExt;
use tower_http::compression::CompressionLayer;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_batch_counts_until_its_response_is_sent_or_dropped() {
    for (mode, layer) in modes(every_format().max_batches(2)) {
        for &format in ALL {
            let (app, ran) = counted(layer.clone());
            let request = || format.post(format.calls(2));
            let unread = app.clone().oneshot(request()).await.unwrap();
            let dropped = app.clone().oneshot(request()).await.unwrap();
            sleep(secs(1)).await;
            let refused = send(&app, request()).await;
            refused.assert_rejected(503, "limit of 2 batches");
            assert_eq!(
                (refused.headers.contains_key("retry-after"), ran.get()),
                (true, 4),
                "{mode}, {format:?}"
            );
            assert_eq!(
                send(&app, post("/query", FORM, "Action=A")).await.status,
                200,
                "{mode}, {format:?}"
            );

            drop(dropped);
            let held = app.clone().oneshot(request()).await.unwrap();
            assert_eq!(
                (held.status(), read(unread).await.status),
                (StatusCode::OK, 200),
                "{mode}, {format:?}"
            );
            assert_eq!(
                send(&app, request()).await.status,
                200,
                "{mode}, {format:?}"
            );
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
async fn the_heads_of_responses_count_against_the_limit() {
    let routes = Router::new().fallback(async |_: Request| [("x-large", "x".repeat(40 * KIB))]);
    for &format in ALL {
        let app = routes
            .clone()
            .with_batch(every_format().max_response_bytes(100 * KIB));
        let response = send(&app, format.post(format.calls(5))).await;
        assert_eq!(
            response.text().matches("ran and answered 200").count(),
            3,
            "{format:?}"
        );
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
    for (mode, layer) in modes(BatchLayer::new().max_batches(1).timeout(secs(10))) {
        let alive = Arc::new(());
        let watch = Arc::downgrade(&alive);
        let large =
            async move || Bytes::from_owner(Watched(vec![0; 999 * KIB], watch.upgrade().unwrap()));
        let app = Router::new().route("/a", get(large)).with_batch(layer);
        let response = app.clone().oneshot(batch("/batch", ["GET /a"])).await;
        let mut body = response.unwrap().into_body();
        for round in 0..3 {
            body.frame().await.unwrap().unwrap();
            sleep(secs(9)).await;
            assert_eq!(
                send(&app, batch("/batch", ["GET /b"])).await.status,
                503,
                "{mode}, round {round}"
            );
        }
        sleep(secs(2)).await;
        assert_eq!(
            send(&app, batch("/batch", ["GET /b"])).await.status,
            200,
            "{mode}"
        );
        assert_eq!(Arc::strong_count(&alive), 1, "{mode}");
        assert!(body.collect().await.is_err(), "{mode}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stalls_behind_compression_loses_its_place() {
    let layer = BatchLayer::new().max_batches(1).timeout(secs(10));
    let app = app(layer.allow_unordered()).layer(CompressionLayer::new());
    let request = with(
        in_any_order(["/a", "/sleep/1"]),
        &[("accept-encoding", "gzip")],
    );
    let mut body = app.clone().oneshot(request).await.unwrap().into_body();
    // The compressor makes this frame when the batch has nothing more to send.
    body.frame().await.unwrap().unwrap();

    sleep(secs(10)).await;
    let before = send(&app, batch("/batch", ["GET /b"])).await.status;
    sleep(secs(2)).await;
    let after = send(&app, batch("/batch", ["GET /b"])).await.status;

    assert_eq!([before, after], [503, 200]);
}
