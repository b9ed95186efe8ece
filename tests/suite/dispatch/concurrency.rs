//! Calls run at once, as far as the settings and the service let them.

use std::sync::Arc;

use axum::Router;
use futures_util::FutureExt;
use tokio::time::Instant;
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test]
async fn a_thousand_calls_meet_at_one_barrier_and_respond_in_order() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let barrier = Arc::new(tokio::sync::Barrier::new(1000));
        let app = Router::new().fallback(move |uri: http::Uri| async move {
            barrier.wait().await;
            uri.to_string()
        });
        let paths = (0..1000).map(|n| format!("/{n}"));
        let responses = gets(app.with_batch(layer), paths.clone()).await;
        assert_eq!(responses.len(), 1000, "{mode}");
        assert!(
            responses
                .iter()
                .zip(paths)
                .all(|(response, path)| response.body == path),
            "{mode}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn concurrency_bounds_the_calls_in_flight() {
    for (concurrency, seconds) in [(1, 6), (2, 3), (6, 1)] {
        let start = Instant::now();
        gets(
            app(BatchLayer::new().concurrency(concurrency)),
            ["/sleep/1"; 6],
        )
        .await;
        assert_eq!(
            start.elapsed(),
            secs(seconds),
            "concurrency {concurrency:?}"
        );
    }
}

#[tokio::test]
async fn a_long_run_of_ready_calls_yields() {
    let (app, calls) = counted(BatchLayer::new());
    assert!(
        app.oneshot(batch("/batch", ["GET /a"; 1000]))
            .now_or_never()
            .is_none()
    );
    assert!((1..=128).contains(&calls.get()));
}

#[tokio::test]
async fn each_call_waits_until_the_service_is_ready() {
    use tower::{Layer, Service, ServiceExt};
    for (mode, layer) in modes(BatchLayer::new()) {
        let (mock, mut handle) = tower_test::mock::pair::<_, http::Response<String>>();
        let mut service = layer.layer(mock);
        service.ready().await.unwrap();
        handle.allow(0);
        let response = service.call(batch("/batch", ["GET /a"; 3]));
        let answer = tokio::spawn(async { read(response.await.unwrap()).await });
        for turn in 0..3 {
            for _ in 0..20 {
                tokio::task::yield_now().await;
            }
            assert!(handle.poll_request().is_pending(), "{mode}, turn {turn:?}");
            handle.allow(1);
            let (_, respond) = handle.next_request().await.unwrap();
            match turn {
                0 => respond.send_error("down"),
                _ => respond.send_response(http::Response::default()),
            }
        }
        let mut statuses = answer.await.unwrap().statuses();
        statuses.sort();
        assert_eq!(statuses, [200, 200, 500], "{mode}");
    }
}
