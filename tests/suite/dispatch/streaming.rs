//! Answers that leave as they come.

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use http_body_util::BodyExt;
use serde_json::json;
use tokio::time::Instant;
use tower::{ServiceBuilder, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_streamed_slot_leaves_early_and_a_stalled_reader_blocks_nobody() {
    let service = ServiceBuilder::new()
        .layer(BatchLayer::new().stream_answers(4))
        .concurrency_limit(1)
        .service(routes());
    let start = Instant::now();
    let mut stalled = service
        .clone()
        .oneshot(batch("/batch", ["GET /sleep/1"; 100]))
        .await
        .unwrap()
        .into_body();
    stalled.frame().await.unwrap().unwrap();
    assert_eq!(start.elapsed(), secs(1));
    tokio::time::sleep(secs(20)).await;
    let other = tokio::time::timeout(secs(1), service.oneshot(batch("/batch", ["GET /a"])))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(read(other).await.statuses(), [200]);
    let rest = stalled.collect().await.unwrap().to_bytes();
    assert_eq!(
        std::str::from_utf8(&rest)
            .unwrap()
            .matches("200 OK")
            .count(),
        99
    );
}

#[tokio::test]
async fn a_long_streamed_body_arrives_whole_or_breaks_the_response() {
    use base64::Engine;
    let text = Bytes::from("\"é☃".repeat(200_000));
    let (whole, cut) = (text.clone(), text.clone());
    let pieces = |text: Bytes| {
        (0..text.len())
            .step_by(10_000)
            .map(move |at| Ok(text.slice(at..at + 10_000)))
    };
    let app = Router::new()
        .route(
            "/{media}",
            get(move |uri: http::Uri| async move {
                (
                    [("content-type", format!("{}/x", &uri.path()[1..]))],
                    frames(pieces(whole)),
                )
            }),
        )
        .route(
            "/cut",
            get(move || async move { frames(pieces(cut).chain([Err("reset")])) }),
        )
        .with_batch(BatchLayer::new().stream_answers(2).max_response_bytes(10));
    assert!(
        send(&app, batch("/batch", ["GET /text"; 2]))
            .await
            .parts()
            .iter()
            .all(|part| part.body == text)
    );
    let slots = send(
        &app,
        json_batch(json!([{"relative_url": "text"}, {"relative_url": "image"}])),
    )
    .await
    .json();
    assert!(slots[0]["body"].as_str().unwrap() == text);
    assert!(
        base64::prelude::BASE64_STANDARD
            .decode(slots[1]["body"].as_str().unwrap())
            .unwrap()
            == text
    );
    for request in [
        batch("/batch", ["GET /cut"]),
        json_batch(json!([{"relative_url": "cut"}])),
    ] {
        assert!(
            app.clone()
                .oneshot(request)
                .await
                .unwrap()
                .into_body()
                .collect()
                .await
                .is_err()
        );
    }
}

#[tokio::test]
async fn a_long_streamed_body_of_known_size_has_a_length_that_is_held_to() {
    const MIB: usize = 1 << 20;

    /// A body that gives the bytes in `sent`, whatever it claims to have `left`.
    struct Claimed {
        sent: std::ops::Range<usize>,
        left: u64,
    }

    impl http_body::Body for Claimed {
        type Data = Bytes;
        type Error = std::convert::Infallible;

        fn poll_frame(
            mut self: std::pin::Pin<&mut Self>,
            _: &mut std::task::Context<'_>,
        ) -> std::task::Poll<Option<Result<http_body::Frame<Bytes>, Self::Error>>> {
            let frame = self.sent.nth(1023).map(|_| vec![b'x'; 1024].into());
            self.left = self.left.saturating_sub(1024);
            frame.map(http_body::Frame::data).map(Ok).into()
        }

        fn size_hint(&self) -> http_body::SizeHint {
            http_body::SizeHint::with_exact(self.left)
        }
    }

    for claimed in [MIB, MIB - 1, MIB + 1] {
        let (sent, left) = (0..MIB, claimed as u64);
        let app =
            Router::new().fallback(async move || axum::body::Body::new(Claimed { sent, left }));
        let app = app.with_batch(BatchLayer::new().stream_answers(1));
        let response = app.oneshot(batch("/batch", ["GET /a"])).await.unwrap();
        if claimed == MIB {
            let slot = read(response).await.parts().remove(0);
            assert_eq!(slot.headers["content-length"], slot.body.len().to_string());
        } else {
            let error = response.into_body().collect().await.unwrap_err();
            assert!(error.to_string().contains("not as long as it said"));
        }
    }
}
