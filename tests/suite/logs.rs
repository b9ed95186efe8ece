//! Spans and reports.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test]
async fn spans_and_reports_show_each_call_and_no_secret() {
    for (mode, layer) in modes(BatchLayer::new()) {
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
        assert_eq!(
            *reports.lock().unwrap(),
            [(0, 200), (1, 400), (2, 500)],
            "{mode}"
        );
        let logs = logs.finish();
        let span =
            r#"calls=3}:call{format="multipart" index=0 method="POST" path="/a" status=200}"#;
        for line in [
            span,
            "a call was refused",
            "a call panicked",
            "a batch was refused",
        ] {
            assert!(logs.contains(line), "{line}: {logs}");
            assert!(!logs.contains("secret"), "{line}: {logs}");
        }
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
            "{level}: {logs}"
        );
    }
}

#[tokio::test]
async fn handlers_keep_the_requests_span_when_the_layers_own_are_filtered_out() {
    use tracing::Instrument;
    let routes = Router::new().route("/a", get(async || tracing::info!("in the handler")));
    for (mode, layer) in modes(BatchLayer::new().span_level(tracing::Level::TRACE)) {
        let logs = Logs::capture();
        let sent = gets(routes.clone().with_batch(layer), ["/a"]);
        sent.instrument(tracing::info_span!("request")).await;
        let logs = logs.finish();
        let line = logs.lines().find(|line| line.contains("in the handler"));
        assert!(line.unwrap().contains("INFO request:"), "{mode}: {logs}");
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
