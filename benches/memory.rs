//! The heap figures of docs/performance.md, counted by dhat's allocator.

mod work;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use tower::{Layer, Service};
use tower_http_batch::{BatchLayer, RouterExt};

#[global_allocator]
static ALLOCATOR: dhat::Alloc = dhat::Alloc;

const MIB: usize = 1 << 20;

fn measure(work: impl Future) -> dhat::HeapStats {
    let runtime = work::runtime();
    let _profiler = dhat::Profiler::builder()
        .testing()
        .trim_backtraces(Some(4))
        .build();
    runtime.block_on(work);
    dhat::HeapStats::get()
}

fn main() {
    let single = || {
        http::Request::get("/item/1")
            .body(http_body_util::Full::<Bytes>::default())
            .unwrap()
    };
    let (mut router, mut layer) = (work::router(), work::batched(BatchLayer::new()));
    let mut wrapped = work::router().with_batch(BatchLayer::new());
    measure(async { router.call(single()).await });
    let plain = measure(async { router.call(single()).await }).total_blocks;
    let layer = measure(async { layer.call(single()).await }).total_blocks - plain;
    let wrapped = measure(async { wrapped.call(single()).await }).total_blocks - plain;
    println!(
        "allocations added to a request that is no batch: layer {layer}, with_batch {wrapped}"
    );

    let mut sink = BatchLayer::new().layer(
        Router::new()
            .fallback(async |mut body: Body| while body.frame().await.is_some() {})
            .with_state(()),
    );
    let file = "x".repeat(MIB - 1000);
    let calls: Vec<_> = (0..16)
        .map(|n| format!(r#"{{"method":"POST","relative_url":"a","attached_files":"f{n}"}}"#))
        .collect();
    let field = |name: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
    };
    let files: String = (0..16).map(|n| field(&format!("f{n}"), &file)).collect();
    for (name, media, body) in [
        (
            "multipart",
            "multipart/mixed; boundary=b",
            format!("--b\r\n\r\nPOST /a\r\n\r\n{file}\r\n").repeat(16),
        ),
        (
            "json",
            "multipart/form-data; boundary=b",
            field("batch", &format!("[{}]", calls.join(","))) + &files,
        ),
    ] {
        let body: &'static str = (body + "--b--").leak();
        let frames = body
            .as_bytes()
            .chunks(64 * 1024)
            .map(|frame| Ok::<_, String>(frame.to_vec()));
        let request = http::Request::post("/batch")
            .header("content-type", media)
            .header("content-length", body.len());
        let request = request
            .body(Body::from_stream(futures_util::stream::iter(frames)))
            .unwrap();
        let peak = measure(async { assert_eq!(sink.call(request).await.unwrap().status(), 200) })
            .max_bytes;
        println!(
            "{name}: peak heap over 16 MiB of uploads: {:.2}",
            peak as f64 / body.len() as f64
        );
    }

    let large = Router::new().fallback(async || {
        tokio::task::yield_now().await;
        "x".repeat(MIB + MIB / 40)
    });
    let mut streamed = BatchLayer::new()
        .stream_answers(16)
        .layer(large.with_state(()));
    for format in ["multipart", "json"] {
        let envelope = work::Envelope::new(format, 1000);
        let peak =
            measure(async { assert!(envelope.send(&mut streamed).await > 1024 * MIB) }).max_bytes;
        println!(
            "{format}: peak heap for 1 GiB of streamed answers: {:.1} MiB",
            peak as f64 / MIB as f64
        );
    }
}
