//! How calls run: order, deadlines, panics and cancellation.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use serde_json::json;
use tokio::time::Instant;
use tower::{ServiceBuilder, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test]
async fn a_thousand_calls_meet_at_one_barrier_and_answer_in_order() {
    for layer in modes(BatchLayer::new()) {
        let barrier = Arc::new(tokio::sync::Barrier::new(1000));
        let app = Router::new().fallback(move |uri: http::Uri| async move {
            barrier.wait().await;
            uri.to_string()
        });
        let paths = (0..1000).map(|n| format!("/{n}"));
        let answers = gets(app.with_batch(layer), paths.clone()).await;
        assert_eq!(answers.len(), 1000);
        assert!(
            answers
                .iter()
                .zip(paths)
                .all(|(answer, path)| answer.body == path)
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
        assert_eq!(start.elapsed(), secs(seconds));
    }
}

#[tokio::test]
async fn a_panic_or_a_broken_body_costs_one_slot_and_shows_no_internals() {
    for layer in modes(BatchLayer::new()) {
        let app = routes()
            .route(
                "/broken",
                get(async || frames([Ok("half".into()), Err("secret")])),
            )
            .with_batch(layer);
        let answer = send(
            &app,
            batch("/batch", ["GET /panic", "GET /broken", "GET /a"]),
        )
        .await;
        assert_eq!(answer.statuses(), [500, 500, 200]);
        assert!(!answer.text().contains("secret") && !answer.text().contains("half"));
    }
}

#[tokio::test(start_paused = true)]
async fn deadlines_cut_off_only_unfinished_calls() {
    for layer in modes(BatchLayer::new()) {
        let calls = ["/sleep/2", "/sleep/9", "/a"];
        let (whole, started) = counted(layer.clone().timeout(secs(3)).concurrency(1));
        assert_eq!(
            (statuses(gets(whole.clone(), calls).await), started.get()),
            (vec![200, 504, 504], 2)
        );
        let each = app(layer.call_timeout(secs(3)).concurrency(1));
        assert_eq!(statuses(gets(each.clone(), calls).await), [200, 504, 200]);
        assert_eq!(
            send(
                &whole,
                json_batch(json!([{"relative_url": "a"}, {"relative_url": "sleep/9"}]))
            )
            .await
            .codes(),
            [200, 0]
        );
        let stalled =
            axum::body::Body::from_stream(futures_util::stream::pending::<Result<Bytes, String>>());
        send(&whole, post("/batch", MIXED, stalled))
            .await
            .assert_refused(408, "deadline");
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_batch_cancels_calls_and_starts_no_more() {
    for layer in modes(BatchLayer::new()) {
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
                .is_err()
        );
        tokio::time::sleep(secs(60)).await;
        assert_eq!(steps.get(), 2);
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
async fn spans_and_reports_show_each_call_and_no_secret() {
    for layer in modes(BatchLayer::new()) {
        let (logs, reports) = (Logs::capture(), Arc::new(Mutex::new(Vec::new())));
        let sink = reports.clone();
        let app = app(layer.on_call(move |call| {
            sink.lock()
                .unwrap()
                .push((call.index(), call.status().as_u16()))
        }));
        send(
            &app,
            batch(
                "/batch?k=secret",
                [
                    "POST /a?t=secret\r\nAuthorization: secret\r\n\r\nsecret",
                    "secret",
                    "GET /panic",
                ],
            ),
        )
        .await;
        send(&app, post("/batch", MIXED, "secret")).await;
        reports.lock().unwrap().sort();
        assert_eq!(*reports.lock().unwrap(), [(0, 200), (1, 400), (2, 500)]);
        let logs = logs.finish();
        let span =
            r#"calls=3}:call{format="multipart" index=0 method="POST" path="/a" status=200}"#;
        for line in [
            span,
            "a call was refused",
            "a call panicked",
            "a batch was refused",
        ] {
            assert!(
                logs.contains(line) && !logs.contains("secret"),
                "{line}: {logs}"
            );
        }
    }
}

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
async fn each_call_waits_until_the_service_is_ready() {
    use tower::{Layer, Service, ServiceExt};
    for layer in modes(BatchLayer::new()) {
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
            assert!(handle.poll_request().is_pending());
            handle.allow(1);
            let (_, respond) = handle.next_request().await.unwrap();
            match turn {
                0 => respond.send_error("down"),
                _ => respond.send_response(http::Response::default()),
            }
        }
        let mut statuses = answer.await.unwrap().statuses();
        statuses.sort();
        assert_eq!(statuses, [200, 200, 500]);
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

#[tokio::test]
async fn a_service_that_panics_before_it_returns_a_future_costs_one_slot() {
    use tower::Layer;
    let service = tower::service_fn(|request: http::Request<_>| {
        assert_ne!(request.uri(), "/panic");
        std::future::ready(Ok::<_, String>(http::Response::new(String::new())))
    });
    for layer in modes(BatchLayer::new()) {
        let answers = gets(layer.layer(service), ["/a", "/panic", "/a"]).await;
        assert_eq!(statuses(answers), [200, 500, 200]);
    }
}

#[tokio::test]
async fn the_level_of_spans_can_be_set() {
    use tracing::Level;
    for (level, lines) in [(Level::WARN, 2), (Level::DEBUG, 0)] {
        let logs = Logs::capture();
        gets(app(BatchLayer::new().span_level(level)), ["/a"]).await;
        let logs = logs.finish();
        assert_eq!(
            (logs.lines().count(), logs.matches(" WARN ").count()),
            (lines, lines),
            "{logs}"
        );
    }
}

#[tokio::test]
async fn handlers_keep_the_requests_span_when_the_layers_own_are_filtered_out() {
    use tracing::Instrument;
    let routes = Router::new().route("/a", get(async || tracing::info!("in the handler")));
    for layer in modes(BatchLayer::new().span_level(tracing::Level::TRACE)) {
        let logs = Logs::capture();
        let sent = gets(routes.clone().with_batch(layer), ["/a"]);
        sent.instrument(tracing::info_span!("request")).await;
        let logs = logs.finish();
        let line = logs.lines().find(|line| line.contains("in the handler"));
        assert!(line.unwrap().contains("INFO request:"), "{logs}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_report_has_the_status_that_a_streamed_slot_shows() {
    let long = |end| frames([Ok(vec![b'x'; 300_000].into()), end]);
    let routes = routes()
        .route("/broken", get(async move || long(Err("it breaks"))))
        .route("/whole", get(async move || long(Ok(Bytes::from("x")))));
    let reported = Arc::new(Mutex::new(Vec::new()));
    let report = Arc::clone(&reported);
    let layer = BatchLayer::new().stream_answers(4).on_call(move |call| {
        report
            .lock()
            .unwrap()
            .push((call.index(), call.status().as_u16()));
    });
    let slots = gets(routes.with_batch(layer), ["/sleep/1", "/broken", "/whole"]).await;
    assert_eq!(statuses(slots), [200, 500, 200]);
    assert_eq!(*reported.lock().unwrap(), [(0, 200), (1, 500), (2, 200)]);
}
