//! One suite for a whole app, run directly and through batches in each format.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, Request};
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use axum::routing::{get, post as on_post};
use axum::{Extension, Router};
use axum_test::TestServer;
use futures_util::FutureExt;
use http::StatusCode;
use serde_json::{Value, json};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http_batch::client::{BatchRequest, through_batches};
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, CallInfo, NoBatchLayer, RouterExt};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use super::shop;
use crate::support::*;

/// Returns the examples' shop with a log-in, among the layers of a real server.
fn app() -> Router {
    let guard = async |session: Session, request: Request, next: Next| match session
        .get::<String>("user")
        .await
        .unwrap()
    {
        Some(_) => next.run(request).await,
        None => StatusCode::UNAUTHORIZED.into_response(),
    };
    let log_in = async |session: Session, user: String| session.insert("user", user).await.unwrap();
    let peer = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.ip().to_string();
    let layer = BatchLayer::new().endpoint("/v1.0/$batch", OData::graph());
    shop::app()
        .route_layer(from_fn(guard))
        .route("/login", on_post(log_in))
        .route("/peer", get(peer))
        .route("/echo", on_post(echo))
        .route(
            "/is-call",
            get(async |call: Option<Extension<CallInfo>>| call.is_some().to_string()),
        )
        .with_batch(layer.pin_header("x-user"))
        .layer(SessionManagerLayer::new(MemoryStore::default()))
        .layer(CompressionLayer::new())
        .layer(CorsLayer::permissive())
}

/// Returns the app directly and through batches, each with a name and whether its requests arrive
/// as calls.
fn ways() -> [(&'static str, Router, bool); 5] {
    let through = |template| through_batches(app(), template);
    [
        ("direct", app(), false),
        (
            "multipart",
            through(BatchRequest::multipart("/batch")),
            true,
        ),
        ("JSON", through(BatchRequest::json("/batch")), true),
        (
            "OData JSON",
            through(BatchRequest::odata("/v1.0/$batch")),
            true,
        ),
        (
            "OData multipart",
            through(BatchRequest::odata_multipart("/v1.0/$batch")),
            true,
        ),
    ]
}

#[tokio::test]
async fn a_user_logs_in_and_creates_reads_and_deletes_an_item() {
    for (_, app, _) in ways() {
        let server = TestServer::builder().save_cookies().build(app);
        server.get("/items/1").await.assert_status_unauthorized();
        server.post("/login").text("ada").await.assert_status_ok();
        let created = server
            .post("/items")
            .json(&json!({"name": "kettle ☃"}))
            .await;
        created.assert_status(StatusCode::CREATED);
        let path = format!("/items/{}", created.json::<Value>()["id"]);
        server
            .get(&path)
            .await
            .assert_json(&json!({"id": 2, "name": "kettle ☃"}));
        server
            .delete(&path)
            .await
            .assert_status(StatusCode::NO_CONTENT);
        server.get(&path).await.assert_status_not_found();
        server.get("/items/many").await.assert_status_bad_request();
        server.put("/items").await.assert_header("allow", "POST");
        server
            .get("/nowhere")
            .await
            .assert_header("access-control-allow-origin", "*");
    }
}

#[tokio::test]
async fn what_a_test_puts_on_a_request_arrives() {
    for (way, app, is_call) in ways() {
        assert_eq!(
            send(&app, alone("GET", "/is-call")).await.text(),
            is_call.to_string(),
            "{way}"
        );
        let mut request = alone("GET", "/peer");
        request
            .extensions_mut()
            .insert(ConnectInfo(SocketAddr::from(([127, 0, 0, 7], 1))));
        assert_eq!(send(&app, request).await.text(), "127.0.0.7", "{way}");

        let streamed = post("/echo?a=1", "text/plain", in_frames(b"one by one", 1));
        let pinned = [("x-forwarded-for", "127.0.0.8"), ("x-user", "ada")];
        let seen = send(&app, with(streamed, &pinned)).await.json();
        assert_eq!(
            [&seen["uri"], &seen["body"]],
            ["/echo?a=1", "one by one"],
            "{way}"
        );
        for (name, value) in pinned.into_iter().chain([("host", "api.test")]) {
            assert_eq!(seen["headers"][name], value, "{way}, {name:?}");
        }
    }
}

#[tokio::test]
async fn it_serves_on_a_real_listener() {
    for (way, app, _) in ways() {
        let (listener, address) = listen().await;
        let service = app.into_make_service_with_connect_info::<SocketAddr>();
        tokio::spawn(axum::serve(listener, service).into_future());
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let response = client.get(format!("http://{address}/peer")).send().await;
        assert_eq!(
            response.unwrap().text().await.unwrap(),
            "127.0.0.1",
            "{way}"
        );
    }
}

#[tokio::test]
async fn a_request_that_cannot_travel_in_a_batch_fails_the_test() {
    let multipart = |app| through_batches(app, BatchRequest::multipart("/batch"));
    let atomic = crate::support::app(
        BatchLayer::new().transactions(crate::support::store::Store::default()),
    );
    let nested = Router::new().nest("/api", crate::support::app(BatchLayer::new()));
    for (app, request, cause) in [
        (
            multipart(Router::new()),
            alone("GET", "/missing"),
            "is /batch an endpoint",
        ),
        (
            multipart(routes()),
            alone("GET", "/a"),
            "is /batch an endpoint",
        ),
        (
            multipart(app()),
            with(alone("GET", "/a"), &[("upgrade", "x")]),
            "no connection",
        ),
        (
            multipart(app()),
            with(alone("GET", "/a"), &[("accept", "text/event-stream")]),
            "event stream",
        ),
        (
            multipart(app()),
            batch("/batch", ["GET /a"]),
            "cannot itself be a batch",
        ),
        (
            through_batches(app(), BatchRequest::json("/batch")),
            post("/echo", "image/png", vec![0xFF]),
            "would change its body",
        ),
        (
            through_batches(atomic, BatchRequest::multipart("/batch").atomic()),
            with(alone("GET", "/a"), &[("x-long", &"x".repeat(70 * KIB))]),
            "MalformedCall",
        ),
        (
            through_batches(nested, BatchRequest::json("/api/batch")),
            alone("GET", "/a"),
            "is not under",
        ),
    ] {
        let sent = std::panic::AssertUnwindSafe(send(&app, request)).catch_unwind();
        let message = sent.await.unwrap_err().downcast::<String>().unwrap();
        assert!(message.contains(cause), "{cause:?}: {message}");
    }
}

#[tokio::test]
async fn a_route_behind_no_batch_layer_shows_its_403() {
    let app = Router::new()
        .route("/a", get(echo).layer(NoBatchLayer::new()))
        .with_batch(BatchLayer::new());
    let app = through_batches(app, BatchRequest::multipart("/batch"));

    let response = send(&app, alone("GET", "/a")).await;

    response.assert_rejected(403, "NotBatchable");
}

fn app_that_panics(layer: BatchLayer) -> Router {
    let handler = async || -> () { panic!("the handler's assertion") };
    Router::new().fallback(handler).with_batch(layer)
}

#[tokio::test]
async fn a_handlers_panic_fails_the_test() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let app = through_batches(app_that_panics(layer), BatchRequest::multipart("/batch"));

        let sent = tokio::spawn(async move { send(&app, alone("GET", "/a")).await }).await;

        let payload = sent.unwrap_err().into_panic();
        assert_eq!(
            payload.downcast_ref(),
            Some(&"the handler's assertion"),
            "{mode}"
        );
    }
}

#[tokio::test]
async fn an_outer_layer_can_turn_the_panic_into_a_response() {
    for (mode, layer) in modes(BatchLayer::new()) {
        let app = app_that_panics(layer).layer(tower_http::catch_panic::CatchPanicLayer::new());
        let app = through_batches(app, BatchRequest::multipart("/batch"));

        let response = send(&app, alone("GET", "/a")).await;

        assert_eq!(
            (response.status, response.text()),
            (500, "Service panicked"),
            "{mode}"
        );
    }
}
