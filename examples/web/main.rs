//! A page that loads its items with `fetch` and with `batch-fetch.js`. Takes an address to listen
//! on; the default is a free port.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::extract::{Path, Query, Request};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};
use tower_http_batch::{BatchLayer, RouterExt};

/// Counts the requests that come over the network. A call has its envelope's number.
#[derive(Clone, Copy)]
struct RequestNumber(u64);

#[derive(Deserialize)]
struct Network {
    /// The latency in milliseconds.
    #[serde(default)]
    latency: u16,
}

/// Simulates the network, so it is outside the `BatchLayer` and delays a batch once.
async fn network(Query(network): Query<Network>, mut request: Request, next: Next) -> Response {
    static REQUESTS: AtomicU64 = AtomicU64::new(0);
    let number = RequestNumber(REQUESTS.fetch_add(1, Ordering::Relaxed));
    request.extensions_mut().insert(number);
    tokio::time::sleep(Duration::from_millis(network.latency.into())).await;
    next.run(request).await
}

#[derive(Deserialize)]
struct Work {
    #[serde(default)]
    slow: bool,
}

async fn item(
    Path(id): Path<u32>,
    Query(work): Query<Work>,
    Extension(request): Extension<RequestNumber>,
) -> Json<Value> {
    if work.slow {
        tokio::time::sleep(Duration::from_millis(1500)).await;
    }
    Json(json!({"name": format!("Item {id}"), "request": request.0}))
}

fn script(source: &'static str) -> impl IntoResponse + Clone {
    ([(CONTENT_TYPE, "text/javascript; charset=utf-8")], source)
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let app = Router::new()
        .route("/", get(Html(include_str!("index.html"))))
        .route("/page.js", get(script(include_str!("page.js"))))
        .route(
            "/batch-fetch.js",
            get(script(include_str!("../../js/batch-fetch.js"))),
        )
        .route("/items/{id}", get(item))
        .with_batch(
            BatchLayer::new()
                .allow_unordered()
                .timeout(Duration::from_secs(30)),
        )
        .layer(from_fn(network));

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("http://{}/", listener.local_addr()?);
    // Without `TCP_NODELAY`, each streamed part waits until the one before is acknowledged.
    let listener = listener.tap_io(|socket| _ = socket.set_nodelay(true));
    axum::serve(listener, app).await
}
