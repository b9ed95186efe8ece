//! What another layer does inside and outside.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{ConnectInfo, DefaultBodyLimit, Request};
use axum::routing::{any, get};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_http::normalize_path::NormalizePathLayer;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[tokio::test]
async fn a_rate_limiter_inside_counts_each_call_by_its_peer() {
    let quota = tower_governor::governor::GovernorConfigBuilder::default()
        .per_second(3600)
        .burst_size(3)
        .finish()
        .unwrap();
    let app = Router::new()
        .fallback(async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.ip().to_string())
        .layer(tower_governor::GovernorLayer::new(quota))
        .with_batch(BatchLayer::new());
    let (listener, address) = listen().await;
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = read(
        client
            .request(batch(&format!("http://{address}/batch"), ["GET /a"; 5]))
            .await
            .unwrap(),
    )
    .await;
    assert_eq!(response.statuses(), [200, 200, 200, 429, 429]);
    assert_eq!(response.parts()[0].text(), "127.0.0.1");
}

#[tokio::test]
async fn calls_evade_a_rate_limiter_unless_the_header_of_its_key_is_pinned() {
    use tower_governor::{GovernorError, GovernorLayer, governor, key_extractor::KeyExtractor};

    #[derive(Clone)]
    struct ApiKey;

    impl KeyExtractor for ApiKey {
        type Key = Option<http::HeaderValue>;

        fn extract<T>(&self, request: &http::Request<T>) -> Result<Self::Key, GovernorError> {
            Ok(request.headers().get("x-key").cloned())
        }
    }

    for (case, layer, expected) in [
        ("not pinned", BatchLayer::new(), [200, 200]),
        ("pinned", BatchLayer::new().pin_header("x-key"), [200, 429]),
    ] {
        let mut quota = governor::GovernorConfigBuilder::default().key_extractor(ApiKey);
        let quota = quota.per_second(3600).burst_size(1).finish().unwrap();
        let app = routes().layer(GovernorLayer::new(quota)).with_batch(layer);
        let calls = ["GET /a\r\nX-Key: 1", "GET /a\r\nX-Key: 2"];

        let rejected = send(&app, post("/batch", MIXED, "not a batch")).await;
        let response = send(&app, batch("/batch", calls)).await;

        assert_eq!(rejected.status, 400, "{case}");
        assert_eq!(response.statuses(), expected, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_limit_of_one_holds_and_does_not_deadlock() {
    let on_router = routes()
        .layer(ConcurrencyLimitLayer::new(1))
        .with_batch(BatchLayer::new());
    let start = tokio::time::Instant::now();
    assert_eq!(
        statuses(gets(on_router.clone(), ["/sleep/1"; 3]).await),
        [200; 3]
    );
    assert_eq!(start.elapsed(), secs(3));

    let mut service = ServiceBuilder::new()
        .layer(BatchLayer::new())
        .concurrency_limit(1)
        .service(routes());
    let ready = ServiceExt::<Request>::ready(&mut service).await.unwrap();
    let response = tower::Service::call(ready, batch("/batch", ["GET /sleep/1"; 300]));
    let response = tokio::time::timeout(secs(1000), response)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(read(response).await.statuses(), [200; 300]);
}

#[tokio::test(start_paused = true)]
async fn buffer_and_timeout_work_inside_and_an_error_costs_one_slot() {
    let service = ServiceBuilder::new()
        .layer(BatchLayer::new())
        .buffer(1)
        .timeout(secs(2))
        .service(routes());
    assert_eq!(
        statuses(gets(service, ["/sleep/1", "/sleep/9", "/a"]).await),
        [200, 500, 200]
    );
}

#[tokio::test]
async fn auth_inside_judges_each_call() {
    let auth = tower_http::validate_request::ValidateRequestHeaderLayer::custom(
        |request: &mut Request| {
            let mut denied = http::Response::<axum::body::Body>::default();
            *denied.status_mut() = http::StatusCode::UNAUTHORIZED;
            request
                .headers()
                .get("authorization")
                .filter(|token| *token == "good")
                .map(drop)
                .ok_or(denied)
        },
    );
    let app = routes().layer(auth).with_batch(BatchLayer::new());
    assert_eq!(statuses(gets(app.clone(), ["/a"; 3]).await), [401; 3]);
    let request = with(
        batch("/batch", ["GET /a", "GET /a\r\nAuthorization: bad"]),
        &[("authorization", "good")],
    );
    assert_eq!(send(&app, request).await.statuses(), [200, 401]);
}

/// Returns a batch from another origin, in which both the envelope and the call accept gzip.
fn batch_that_accepts_gzip() -> axum::extract::Request {
    with(
        batch("/batch", ["GET /a\r\nAccept-Encoding: gzip"]),
        &[("accept-encoding", "gzip"), ("origin", "http://o.test")],
    )
}

#[tokio::test]
async fn compression_inside_leaves_slots_readable() {
    let app = routes()
        .layer(tower_http::compression::CompressionLayer::new())
        .with_batch(BatchLayer::new());

    let response = send(&app, batch_that_accepts_gzip()).await;

    assert_eq!(response.parts()[0].json()["uri"], "/a");
}

#[tokio::test]
async fn compression_outside_compresses_the_whole_response() {
    let service = ServiceBuilder::new()
        .layer(tower_http::compression::CompressionLayer::new())
        .layer(BatchLayer::new())
        .service(routes());

    let response = read(service.oneshot(batch_that_accepts_gzip()).await.unwrap()).await;

    let text = std::io::read_to_string(flate2::read::GzDecoder::new(&response.body[..])).unwrap();
    assert!(text.contains("HTTP/1.1 200 OK"), "{text}");
}

#[tokio::test]
async fn cors_outside_handles_the_batch_and_its_preflight() {
    let service = ServiceBuilder::new()
        .layer(tower_http::cors::CorsLayer::permissive())
        .layer(BatchLayer::new())
        .service(routes());
    let mut preflight = batch_that_accepts_gzip();
    *preflight.method_mut() = http::Method::OPTIONS;

    let preflight = service.clone().oneshot(preflight).await.unwrap();
    let response = service.oneshot(batch_that_accepts_gzip()).await.unwrap();

    assert!(
        preflight
            .headers()
            .contains_key("access-control-allow-methods")
    );
    assert_eq!(response.headers()["access-control-allow-origin"], "*");
}

#[tokio::test]
async fn a_default_body_limit_on_either_side_limits_each_call_and_not_the_envelope() {
    let routes = Router::new().route("/a", any(async |_: String| ()));
    let limit = DefaultBodyLimit::max(4);
    for (case, app) in [
        (
            "limit inside",
            routes.clone().layer(limit).with_batch(BatchLayer::new()),
        ),
        (
            "limit outside",
            routes.with_batch(BatchLayer::new()).layer(limit),
        ),
    ] {
        let calls = ["POST /a\r\n\r\nfour", "POST /a\r\n\r\nfive!"];
        assert_eq!(
            send(&app, batch("/batch", calls)).await.statuses(),
            [200, 413],
            "{case}"
        );
    }
}

#[tokio::test]
async fn paths_of_calls_are_normalised_only_inside() {
    let routes = Router::new().route("/a", get(async || ()));
    let (layer, normalise) = (BatchLayer::new(), NormalizePathLayer::trim_trailing_slash());
    let inside = layer.layer(normalise.layer(routes.clone()));
    let outside = normalise.layer(routes.with_batch(layer));
    let request = || batch("/batch", ["GET /a/"]);
    assert_eq!(
        read(inside.oneshot(request()).await.unwrap())
            .await
            .statuses(),
        [200]
    );
    assert_eq!(
        read(outside.oneshot(request()).await.unwrap())
            .await
            .statuses(),
        [404]
    );
}

#[tokio::test]
async fn an_outer_task_local_reaches_only_calls_in_the_envelopes_task() {
    tokio::task_local!(static TENANT: u8);
    let routes = Router::new().route(
        "/a",
        get(async || TENANT.try_with(|_| ()).is_ok().to_string()),
    );
    for (case, layer, is_seen) in [
        ("buffered", BatchLayer::new(), "true"),
        ("spawned", BatchLayer::new().spawn_calls(), "false"),
        ("streamed", BatchLayer::new().stream_answers(4), "false"),
    ] {
        let app = routes.clone().with_batch(layer);
        let response = TENANT
            .scope(1, send(&app, batch("/batch", ["GET /a"])))
            .await;
        assert_eq!(response.parts()[0].text(), is_seen, "{case}");
    }
}
