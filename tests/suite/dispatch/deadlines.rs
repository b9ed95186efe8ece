//! What counts against a deadline, and what a slot shows after it.

use axum::Router;
use axum::body::Body;
use axum::routing::any;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::{Layer, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn nothing_starts_after_its_deadline() {
    // Calls that run one after another each have their own `call_timeout`.
    for (case, layer, wanted_in_sequence) in [
        ("batch timeout", every_format().timeout(millis(100)), 2),
        (
            "call timeout",
            every_format().call_timeout(millis(100)),
            100,
        ),
    ] {
        for (mode, layer) in modes(layer) {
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
                let wanted = if format.is_sequential() {
                    wanted_in_sequence
                } else {
                    2
                };
                assert_eq!(started.get(), 2 * wanted, "{case}, {mode}, {format:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_responded_is_never_shown_as_if_it_had_not() {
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
    for (mode, layer) in modes(BatchLayer::new().timeout(secs(1))) {
        let calls = json!([
            {"method": "POST", "relative_url": "stalls"},
            {"method": "POST", "relative_url": "breaks"},
            {"relative_url": "stalls"},
        ]);
        let response = send(&routes.clone().with_batch(layer), json_batch(calls)).await;
        assert_eq!(response.codes(), [504, 500, 0], "{mode}");
        assert_eq!(
            response.text().matches("ran and answered 201").count(),
            2,
            "{mode}"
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
            send(&app, request).await.assert_rejected(408, "deadline");
            assert_eq!(began.elapsed(), secs(5), "{format:?}, {sent:?}");
        }
    }
}
