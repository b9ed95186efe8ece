//! Streamed responses.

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

fn long_text() -> Bytes {
    Bytes::from("\"é☃".repeat(200_000))
}

/// Returns an app that streams `long_text` as the type `/{media}`, and breaks after it at `/cut`.
fn app_with_long_bodies() -> Router {
    let (whole, cut) = (long_text(), long_text());
    let pieces = |text: Bytes| {
        (0..text.len())
            .step_by(10_000)
            .map(move |at| Ok(text.slice(at..at + 10_000)))
    };
    Router::new()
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
        .with_batch(BatchLayer::new().stream_answers(2).max_response_bytes(10))
}

#[tokio::test]
async fn a_long_streamed_body_arrives_whole_in_multipart() {
    let response = send(&app_with_long_bodies(), batch("/batch", ["GET /text"; 2])).await;

    let is_whole = Vec::from_iter(response.parts().iter().map(|part| part.body == long_text()));
    assert_eq!(is_whole, [true; 2]);
}

#[tokio::test]
async fn a_long_streamed_body_arrives_whole_in_json_as_text_or_as_base64() {
    use base64::Engine;
    let request = json_batch(json!([{"relative_url": "text"}, {"relative_url": "image"}]));

    let slots = send(&app_with_long_bodies(), request).await.json();

    let [text, image] = [0, 1].map(|slot| slots[slot]["body"].as_str().unwrap());
    let image = base64::prelude::BASE64_STANDARD.decode(image).unwrap();
    assert!(text == long_text(), "the text has {} bytes", text.len());
    assert!(image == long_text(), "the image has {} bytes", image.len());
}

#[tokio::test]
async fn a_long_streamed_body_that_fails_breaks_the_response() {
    for (format, request) in [
        ("multipart", batch("/batch", ["GET /cut"])),
        ("JSON", json_batch(json!([{"relative_url": "cut"}]))),
    ] {
        let response = app_with_long_bodies().oneshot(request).await.unwrap();

        assert!(response.into_body().collect().await.is_err(), "{format}");
    }
}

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

const MIB: usize = 1 << 20;

/// Returns the streamed response to one call whose body has 1 MiB, and claims to have `claimed`.
async fn stream_claiming(claimed: usize) -> axum::response::Response {
    let (sent, left) = (0..MIB, claimed as u64);
    let app = Router::new().fallback(async move || axum::body::Body::new(Claimed { sent, left }));
    let app = app.with_batch(BatchLayer::new().stream_answers(1));
    app.oneshot(batch("/batch", ["GET /a"])).await.unwrap()
}

#[tokio::test]
async fn a_long_streamed_body_of_known_size_has_a_length() {
    let slot = read(stream_claiming(MIB).await).await.parts().remove(0);

    assert_eq!(slot.headers["content-length"], slot.body.len().to_string());
}

#[tokio::test]
async fn a_long_streamed_body_that_misstates_its_size_breaks_the_response() {
    for claimed in [MIB - 1, MIB + 1] {
        let body = stream_claiming(claimed).await.into_body();

        let error = body.collect().await.unwrap_err().to_string();
        assert!(
            error.contains("not as long as it said"),
            "{claimed}: {error}"
        );
    }
}
