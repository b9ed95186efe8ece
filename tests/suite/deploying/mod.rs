//! The recipes of the manual's page on deploying. Those for proxies are in `tests/interop/`.

mod limited;
mod traced;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use tokio::sync::Notify;
use tokio::time::Instant;
use tower::ServiceExt;
use tower::util::MapRequestLayer;
use tower_http::request_id::{MakeRequestUuid, SetRequestIdLayer};
use tower_http_batch::{BatchLayer, RouterExt};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;

use crate::support::sockets::{client, read_until, to};
use crate::support::*;

const TRACE: &str = "0123456789abcdef0123456789abcdef";

#[test]
fn the_page_shows_the_recipes_that_are_tested() {
    let page = include_str!("../../../docs/deploying.md");
    let (_, recommended) = include_str!("../../../examples/recommended/mod.rs")
        .split_once("\n\n")
        .unwrap();
    for recipe in [
        recommended,
        include_str!("limited.rs"),
        include_str!("traced.rs"),
    ] {
        assert!(
            page.contains(&recipe.replace("pub(crate) ", "")),
            "{recipe}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_recommended_layer_keeps_finished_calls_at_its_deadline() {
    let app = app(recommended::batch_layer());

    let response = send(&app, batch_with_ids(["/sleep/60", "/a"])).await;

    assert_eq!(response.statuses(), [504, 200]);
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_the_scarce_resource_delays_no_other_call_as_concurrency_does() {
    let layer = || recommended::batch_layer().allow_unordered();
    for (case, layer, seconds) in [
        ("inner limit", layer(), 0),
        ("concurrency", layer().concurrency(16), 10),
    ] {
        let (app, start) = (limited::routes().with_batch(layer), Instant::now());
        let request = in_any_order(["/report"; 16].into_iter().chain(["/name"]));

        let mut body = app.oneshot(request).await.unwrap().into_body();
        read_until(&mut body, "Ada").await;

        assert_eq!(start.elapsed().as_secs(), seconds, "{case}");
    }
}

/// Sends a batch of two calls with these trace `flags`, and returns the spans that are exported.
async fn exported(layer: BatchLayer, flags: &str) -> Vec<SpanData> {
    keep_callsites_enabled();
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder()
        .with_simple_exporter(exporter.clone())
        .build();
    let telemetry = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let subscriber = tracing_subscriber::registry()
        .with(LevelFilter::INFO)
        .with(telemetry);
    let _default = tracing::subscriber::set_default(subscriber);
    let parent = format!("00-{TRACE}-0123456789abcdef-{flags}");
    let request = with(
        batch("/batch", ["GET /status/201", "GET /status/404"]),
        &[("traceparent", &parent)],
    );

    send(&traced::traced(routes(), layer), request).await;

    exporter.get_finished_spans().unwrap()
}

fn route_and_status(span: &SpanData) -> String {
    let fields = span
        .attributes
        .iter()
        .filter(|field| ["route", "status"].contains(&field.key.as_str()));
    Vec::from_iter(fields.map(|field| field.value.to_string())).join(" ")
}

#[tokio::test]
async fn a_batch_is_one_trace_with_a_span_for_each_call() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let mut spans = exported(layer, "01").await;

        spans.sort_by_key(route_and_status);
        let shown = Vec::from_iter(spans.iter().map(route_and_status));
        assert_eq!(
            shown,
            ["/batch 200", "/status/{code} 201", "/status/{code} 404"],
            "{mode}"
        );
        assert_eq!(
            spans[0].span_context.trace_id().to_string(),
            TRACE,
            "{mode}"
        );
        assert_eq!(
            spans[2].parent_span_id,
            spans[0].span_context.span_id(),
            "{mode}"
        );
    }
}

#[tokio::test]
async fn an_unsampled_batch_exports_no_span() {
    for (mode, layer) in modes(BatchLayer::new()) {
        assert_eq!(exported(layer, "00").await.len(), 0, "{mode}");
    }
}

#[tokio::test]
async fn inner_metrics_miss_the_envelope_and_rejected_calls_which_on_call_counts() {
    let reports = Counter::default();
    let counter = reports.clone();
    let (app, inner) = counted(BatchLayer::new().on_call(move |_| _ = counter.add()));

    send(&app, batch("/batch", ["GET /a", "not a request"])).await;

    assert_eq!((inner.get(), reports.get()), (1, 2));
}

#[tokio::test]
async fn calls_share_the_envelopes_request_id() {
    let app = app(BatchLayer::new()).layer(SetRequestIdLayer::x_request_id(MakeRequestUuid));

    let slots = gets(app, ["/a", "/b"]).await;

    let [first, second] = [0, 1].map(|call| slots[call].json()["headers"]["x-request-id"].clone());
    assert!(first.is_string(), "{first}");
    assert_eq!(first, second);
}

#[tokio::test]
async fn graceful_shutdown_waits_for_a_batch() {
    for (case, request) in [
        ("buffered", batch_with_ids(["/a"])),
        ("streamed", in_any_order(["/a"])),
    ] {
        let (shutdown, finished) = (Arc::new(Notify::new()), Counter::default());
        let (signal, counter) = (Arc::clone(&shutdown), finished.clone());
        let handler = async move || {
            tokio::time::sleep(millis(100)).await;
            counter.add();
        };
        let shut_down = MapRequestLayer::new(move |request: Request| {
            signal.notify_one();
            request
        });
        let app = Router::new().fallback(handler).layer(shut_down);
        let (listener, address) = listen().await;
        let response = tokio::spawn(async move {
            read(client(false).request(to(address, request)).await.unwrap()).await
        });

        let layer = recommended::batch_layer().allow_unordered();
        let server = axum::serve(listener, app.with_batch(layer));
        server
            .with_graceful_shutdown(async move { shutdown.notified().await })
            .await
            .unwrap();

        assert_eq!(finished.get(), 1, "{case}");
        assert_eq!(response.await.unwrap().statuses(), [200], "{case}");
    }
}
