use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_http::HeaderExtractor;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tower_http_batch::{BatchLayer, CallInfo, RouterExt};
use tracing::{Instrument, Level, field::Empty};
use tracing_opentelemetry::OpenTelemetrySpanExt;

async fn trace(request: Request, next: Next) -> Response {
    let route = request.extensions().get().map(MatchedPath::as_str);
    let span = tracing::info_span!("request", route, status = Empty);
    // A call's span is a child of its envelope's span, so only the envelope reads `traceparent`.
    if request.extensions().get::<CallInfo>().is_none() {
        let parent = TraceContextPropagator::new().extract(&HeaderExtractor(request.headers()));
        let _ = span.set_parent(parent);
    }
    let response = next.run(request).instrument(span.clone()).await;
    span.record("status", response.status().as_u16());
    response
}

/// A request that was sent alone has its span already.
async fn trace_calls(request: Request, next: Next) -> Response {
    match request.extensions().get::<CallInfo>() {
        Some(_) => trace(request, next).await,
        None => next.run(request).await,
    }
}

pub(crate) fn traced(app: Router, layer: BatchLayer) -> Router {
    app.layer(from_fn(trace_calls))
        .with_batch(layer.span_level(Level::DEBUG))
        .layer(from_fn(trace))
}
