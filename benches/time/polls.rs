//! The longest single poll of awkward batches at the default limits.

#[path = "../../tests/suite/support/heavy.rs"]
#[expect(dead_code, reason = "a case's limit is for measuring memory")]
mod heavy;

use std::future::poll_fn;
use std::hint::black_box;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde_json::value::RawValue;
use tokio::runtime::Runtime;
use tower::ServiceExt;
use tower_http_batch::BatchLayer;

/// Returns the time that serde_json takes to check 16 MiB of calls.
fn scan() -> Duration {
    let call = r#"{"method":"GET","relative_url":"/item/12345"},"#;
    let json = format!("[{}0]", call.repeat((16 << 20) / call.len()));
    let once = |_| {
        let start = Instant::now();
        black_box(serde_json::from_slice::<&RawValue>(json.as_bytes()).unwrap());
        start.elapsed()
    };
    (0..5).map(once).min().unwrap()
}

async fn longest_poll(work: impl Future) -> Duration {
    let (mut work, mut longest) = (pin!(work), Duration::ZERO);
    poll_fn(|cx| {
        let start = Instant::now();
        let polled = work.as_mut().poll(cx);
        longest = longest.max(start.elapsed());
        polled
    })
    .await;
    longest
}

pub(crate) fn run(runtime: &Runtime) {
    let (app, scan) = (heavy::app(BatchLayer::new()), scan());
    println!("longest poll, over one scan of 16 MiB ({scan:.1?})");
    for case in heavy::all() {
        let mut kept = Bytes::new();
        let mut serve = || {
            let response = app.clone().oneshot(case.request(&mut kept));
            runtime.block_on(longest_poll(async {
                case.check(response.await.unwrap().into_body()).await
            }))
        };
        let poll = serve().min(serve());
        println!("{:44} {:5.1}", case.name, poll.div_duration_f64(scan));
    }
}
