//! The gateway example, in front of backends on loopback.

#[path = "../../../examples/proxy/mod.rs"]
mod proxy;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, WebSocketUpgrade};
use axum::routing::{any, get};
use futures_util::{SinkExt, StreamExt};
use http::StatusCode;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio_tungstenite::tungstenite::Message;
use tower::ServiceExt;
use tower_http_batch::BatchLayer;

use crate::support::sockets::{client, serve, to};
use crate::support::*;
use proxy::Limits;

fn gateway(backends: &[(&str, &[SocketAddr])], limits: Limits) -> Router {
    let url = |address| format!("http://{address}").parse().unwrap();
    let backends = backends
        .iter()
        .map(|(prefix, replicas)| (prefix.to_string(), replicas.iter().map(url).collect()));
    proxy::gateway(backends, limits)
}

fn calls(path: &str, count: usize) -> impl Iterator<Item = String> {
    std::iter::repeat_n(format!("GET {path}"), count)
}

/// Starts a backend that responds only once `gate` is closed.
async fn stalled(gate: &Arc<Semaphore>) -> SocketAddr {
    let gate = Arc::clone(gate);
    serve(Router::new().fallback(async move || drop(gate.acquire().await))).await
}

#[tokio::test]
async fn a_thousand_calls_succeed_on_both_replicas_within_the_backends_limit() {
    let (waiting, peak) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let replica = |name: &'static str| {
        let (waiting, peak) = (Arc::clone(&waiting), Arc::clone(&peak));
        serve(Router::new().fallback(async move || {
            peak.fetch_max(waiting.fetch_add(1, SeqCst) + 1, SeqCst);
            tokio::time::sleep(millis(2)).await;
            waiting.fetch_sub(1, SeqCst);
            name
        }))
    };
    let replicas = [replica("first").await, replica("second").await];
    let limits = Limits {
        queue: 1000,
        ..Limits::default()
    };
    let address = serve(gateway(&[("/users", &replicas)], limits)).await;

    let request = to(address, batch("/batch", calls("/users/1", 1000)));
    let response = read(client(false).request(request).await.unwrap()).await;

    assert_eq!(response.statuses(), [200; 1000]);
    assert!(
        (2..=limits.concurrency).contains(&peak.load(SeqCst)),
        "{peak:?}"
    );
    assert!(response.text().contains("first") && response.text().contains("second"));
}

#[tokio::test]
async fn only_calls_that_do_not_fit_in_the_queue_are_shed() {
    let limits = Limits {
        concurrency: 2,
        queue: 200,
        ..Limits::default()
    };
    let app = gateway(&[("/users", &[serve(routes()).await])], limits);

    let statuses = send(&app, batch("/batch", calls("/users/1", 1000)))
        .await
        .statuses();

    assert_eq!(statuses[..200], [200; 200]);
    assert!(statuses.contains(&503));
    assert!(statuses.iter().all(|status| [200, 503].contains(status)));
}

#[tokio::test]
async fn a_healthy_backend_is_served_behind_a_hundred_calls_to_a_stalled_one() {
    // The stalled backend responds only after the healthy one has got its call.
    let gate = Arc::new(Semaphore::new(0));
    let slow = stalled(&gate).await;
    let healthy = serve(Router::new().fallback(async move || gate.close())).await;
    let app = gateway(
        &[("/slow", &[slow]), ("/healthy", &[healthy])],
        Limits::default(),
    );

    let request = batch("/batch", calls("/slow", 100).chain(calls("/healthy", 1)));

    assert_eq!(send(&app, request).await.statuses(), [200; 101]);
}

#[tokio::test]
async fn a_refused_connection_is_502_and_a_timeout_is_504() {
    let slow = stalled(&Arc::new(Semaphore::new(0))).await;
    let (_socket, down) = not_listening();
    let limits = Limits {
        timeout: secs(2),
        ..Limits::default()
    };
    let app = gateway(&[("/down", &[down]), ("/slow", &[slow])], limits);

    let response = send(&app, batch("/batch", ["GET /down", "GET /slow"])).await;

    assert_eq!(response.statuses(), [502, 504]);
}

/// Returns an address that refuses connections for as long as the socket is kept.
fn not_listening() -> (tokio::net::TcpSocket, SocketAddr) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test]
async fn the_log_of_an_error_that_is_not_mapped_has_its_sources() {
    let (_socket, down) = not_listening();
    let forward = tower::service_fn(move |_| client(false).request(to(down, alone("GET", "/"))));
    let service = tower::Layer::layer(&BatchLayer::new(), forward);
    let log = Logs::capture();

    let response = service.oneshot(batch("/batch", ["GET /a"])).await.unwrap();

    assert_eq!(read(response).await.statuses(), [500]);
    assert!(log.finish().contains("Connection refused"));
}

#[tokio::test]
async fn a_reference_follows_the_location_that_a_backend_gave() {
    let absolute = async |request: Request| {
        let host = request.headers()["host"].to_str().unwrap();
        (
            StatusCode::CREATED,
            [("location", format!("http://{host}/v2/7"))],
        )
    };
    let backend = Router::new()
        .route("/v2/absolute", any(absolute))
        .route(
            "/v2/relative",
            any((StatusCode::CREATED, [("location", "/v2/7")])),
        )
        .fallback(echo);
    let url = format!("http://{}/v2/", serve(backend).await)
        .parse()
        .unwrap();
    let app = proxy::gateway([("/users".into(), vec![url])], Limits::default());
    for kind in ["absolute", "relative"] {
        let calls = json!({"requests": [
            {"id": "new", "method": "POST", "url": format!("users/{kind}")},
            {"id": "use", "method": "GET", "url": "$new/orders", "dependsOn": ["new"]},
        ]});

        let response = send(&app, post("/$batch", "application/json", calls.to_string())).await;

        let slots = &response.json()["responses"];
        assert_eq!(slots[0]["headers"]["Location"], "/users/7", "{kind}");
        assert_eq!(slots[1]["body"]["uri"], "/v2/7/orders", "{kind}");
    }
}

#[tokio::test]
async fn no_call_reaches_a_server_that_is_not_configured() {
    let (other, reached) = counted(BatchLayer::empty());
    let other = serve(other).await;
    let redirect = (
        StatusCode::FOUND,
        [("location", format!("http://{other}/"))],
    );
    let backend = serve(routes().route("/moved", any(redirect))).await;
    let app = gateway(&[("/users", &[backend])], Limits::default());

    let calls = [
        format!("GET http://{other}/users/1"),
        format!("GET /users/1\r\nHost: {other}"),
        format!("GET /users/@{other}/"),
        format!("GET /users//{other}/"),
        format!("GET /users/..%2f{other}/"),
        "GET /users/moved".to_owned(),
    ];
    let response = send(&app, batch("/batch", calls)).await;

    assert_eq!(response.statuses(), [400, 200, 200, 200, 400, 302]);
    assert_eq!(reached.get(), 0);
}

#[tokio::test]
async fn an_upload_that_is_too_long_for_a_batch_passes() {
    let backend = serve(routes()).await;
    let address = serve(gateway(&[("/files", &[backend])], Limits::default())).await;
    let file = vec![7; 17 << 20];
    let upload: Body = in_frames(&file, 64 * KIB);

    let request = to(address, post("/files/mirror", MIXED, upload));
    let response = read(client(false).request(request).await.unwrap()).await;

    assert!(response.body == file);
}

#[tokio::test]
async fn a_websocket_passes() {
    let mirror = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            let message = socket.recv().await.unwrap().unwrap();
            socket.send(message).await.unwrap();
        })
    };
    let backend = serve(Router::new().route("/socket", get(mirror))).await;
    let address = serve(gateway(&[("/chat", &[backend])], Limits::default())).await;

    let url = format!("ws://{address}/chat/socket");
    let (mut socket, _) = tokio_tungstenite::connect_async(url).await.unwrap();
    socket.send(Message::text("tea")).await.unwrap();

    assert_eq!(socket.next().await.unwrap().unwrap(), Message::text("tea"));
}
