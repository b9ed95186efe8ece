//! A call that panics or is cut off, and a batch that is dropped.

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test]
async fn a_panic_or_a_broken_body_costs_one_slot_and_shows_no_internals() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let app = routes()
            .route(
                "/broken",
                get(async || frames([Ok("half".into()), Err("secret")])),
            )
            .with_batch(layer);
        let response = send(
            &app,
            batch("/batch", ["GET /panic", "GET /broken", "GET /a"]),
        )
        .await;
        assert_eq!(response.statuses(), [500, 500, 200], "{mode}");
        assert!(!response.text().contains("secret"), "{mode}");
        assert!(!response.text().contains("half"), "{mode}");
    }
}

#[tokio::test(start_paused = true)]
async fn deadlines_cut_off_only_unfinished_calls() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let calls = ["/sleep/2", "/sleep/9", "/a"];
        let (whole, started) = counted(layer.clone().timeout(secs(3)).concurrency(1));
        assert_eq!(
            (statuses(gets(whole.clone(), calls).await), started.get()),
            (vec![200, 504, 504], 2),
            "{mode}"
        );
        let each = app(layer.call_timeout(secs(3)).concurrency(1));
        assert_eq!(
            statuses(gets(each.clone(), calls).await),
            [200, 504, 200],
            "{mode}"
        );
        assert_eq!(
            send(
                &whole,
                json_batch(json!([{"relative_url": "a"}, {"relative_url": "sleep/9"}]))
            )
            .await
            .codes(),
            [200, 0],
            "{mode}"
        );
        let stalled =
            axum::body::Body::from_stream(futures_util::stream::pending::<Result<Bytes, String>>());
        send(&whole, post("/batch", MIXED, stalled))
            .await
            .assert_rejected(408, "deadline");
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_batch_cancels_calls_and_starts_no_more() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let steps = Counter::default();
        let counter = steps.clone();
        let app = Router::new().fallback(move || async move {
            counter.add();
            tokio::time::sleep(secs(5)).await;
            counter.add();
        });
        let app = app.with_batch(layer.concurrency(2));
        assert!(
            tokio::time::timeout(secs(1), gets(app, ["/a"; 9]))
                .await
                .is_err(),
            "{mode}"
        );
        tokio::time::sleep(secs(60)).await;
        assert_eq!(steps.get(), 2, "{mode}");
    }
}

#[tokio::test]
async fn a_service_that_panics_before_it_returns_a_future_costs_one_slot() {
    use tower::Layer;
    let service = tower::service_fn(|request: http::Request<_>| {
        assert_ne!(request.uri(), "/panic");
        std::future::ready(Ok::<_, String>(http::Response::new(String::new())))
    });
    for (mode, layer) in modes(BatchLayer::new()) {
        let responses = gets(layer.layer(service), ["/a", "/panic", "/a"]).await;
        assert_eq!(statuses(responses), [200, 500, 200], "{mode}");
    }
}
