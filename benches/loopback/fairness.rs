//! How a batch and other clients share one worker, if each request computes for 1 ms.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{join_all, select};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use tokio::runtime::Runtime;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::work::{self, Envelope, client, median};

static SERVED: AtomicUsize = AtomicUsize::new(0);

async fn compute() {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(1) {}
    SERVED.fetch_add(1, SeqCst);
}

async fn fetch(client: &Client<HttpConnector, Empty<Bytes>>, url: String) {
    let response = client.get(url.parse().unwrap()).await.unwrap();
    assert_eq!(response.status(), 200);
    response.into_body().collect().await.unwrap();
}

/// Returns the most calls that were served during one of the bystander's requests.
async fn worst_wait(base: &str, load: impl Future) -> f64 {
    let (bystander, mut worst) = (client(false), 0);
    fetch(&bystander, format!("{base}/bystander")).await;
    let ask_repeatedly = async {
        loop {
            let before = SERVED.load(SeqCst);
            fetch(&bystander, format!("{base}/bystander")).await;
            worst = worst.max(SERVED.load(SeqCst) - before);
        }
    };
    // The bystander's last request ends after the load.
    let load = load.then(|_| tokio::time::sleep(Duration::from_millis(50)));
    select(pin!(load), pin!(ask_repeatedly)).await;
    worst as f64
}

async fn one_at_a_time(base: &str, requests: usize) {
    let client = client(false);
    for _ in 0..requests {
        fetch(&client, format!("{base}/item/1")).await;
    }
}

pub(crate) fn run(runtime: &Runtime) {
    let app = Router::new()
        .route("/item/{id}", get(compute))
        .route("/bystander", get(""));
    let base = work::serve_on_own_thread(app.with_batch(BatchLayer::new().allow_unordered()));
    bystander_beside_batches(runtime, &base);
    batch_on_a_busy_worker(runtime, &base);
}

/// Counts the calls that are served while a bystander's request waits, beside 20 batches of 200
/// calls and beside 20 connections that send the same calls one at a time.
fn bystander_beside_batches(runtime: &Runtime, base: &str) {
    let envelope = Envelope::new("multipart", 200);
    for (name, accept) in [
        ("buffered", "*/*"),
        ("unordered", "multipart/mixed; order=any"),
    ] {
        let round = async || {
            let batches = join_all((0..20).map(|_| envelope.send_to(base, accept)));
            let batched = worst_wait(base, batches).await;
            let singles = join_all((0..20).map(|_| one_at_a_time(base, 200)));
            let single = worst_wait(base, singles).await;
            println!("  {batched} calls beside batches, {single} beside single requests");
            batched / single
        };
        let ratio = median(Vec::from_iter((0..3).map(|_| runtime.block_on(round()))));
        println!("{name}: {ratio:.2}");
    }
}

/// Counts the requests of 20 other connections that are served while 50 calls wait for their
/// responses, as one batch and as 50 requests at once on HTTP/2.
fn batch_on_a_busy_worker(runtime: &Runtime, base: &str) {
    const CALLS: usize = 50;
    let (envelope, http2) = (Envelope::new("multipart", CALLS), client(true));
    let round = async || {
        let before = SERVED.load(SeqCst);
        envelope.send_to(base, "*/*").await;
        let between = SERVED.load(SeqCst);
        join_all((0..CALLS).map(|_| fetch(&http2, format!("{base}/item/1")))).await;
        [between - before, SERVED.load(SeqCst) - between].map(|served| (served - CALLS) as f64)
    };
    let rounds = async {
        fetch(&http2, format!("{base}/bystander")).await;
        [round().await, round().await, round().await]
    };
    let rounds = runtime.block_on(async {
        tokio::select! {
            rounds = rounds => rounds,
            _ = join_all((0..20).map(|_| one_at_a_time(base, usize::MAX))) => unreachable!(),
        }
    });
    let [batched, single] = [0, 1].map(|side| median(rounds.map(|round| round[side]).into()));
    println!(
        "on a busy worker: a batch waits behind {batched} requests, and its calls alone {single}"
    );
}
