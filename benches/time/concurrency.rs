//! Calls that wait, and calls that compute.

use std::time::{Duration, Instant};

use axum::Router;
use tokio::runtime::Runtime;
use tower::Layer;
use tower_http_batch::BatchLayer;

use crate::work::{Envelope, ratio};

pub(crate) fn run(runtime: &Runtime) {
    sleeping(runtime);
    spawning();
}

fn sleeping(runtime: &Runtime) {
    let sleepy = Router::new()
        .fallback(async || tokio::time::sleep(Duration::from_millis(50)).await)
        .with_state(());
    let (mut many, mut one) = (
        BatchLayer::new().layer(sleepy.clone()),
        BatchLayer::new().layer(sleepy),
    );
    let [envelope, single] = [1000, 1].map(|calls| Envelope::new("multipart", calls));
    let slept = ratio(
        runtime,
        async || envelope.send(&mut many).await,
        async || single.send(&mut one).await,
    );
    println!("1000 sleeping calls over one: {slept:.2}");
}

fn spawning() {
    let busy = Router::new().fallback(async || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_millis(1) {}
    });
    let busy = busy.with_state(());
    let (mut inline, mut spawned) = (
        BatchLayer::new().layer(busy.clone()),
        BatchLayer::new().spawn_calls().layer(busy),
    );
    let two = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .build()
        .unwrap();
    let hundred = Envelope::new("multipart", 100);
    let gain = ratio(
        &two,
        async || hundred.send(&mut inline).await,
        async || hundred.send(&mut spawned).await,
    );
    println!("spawned calls on two cores, times as fast: {gain:.2}");
}
