//! What does batching cost in memory? The heap is counted by a wrapper around the allocator.

#[path = "../tests/suite/support/heavy.rs"]
mod heavy;
mod work;

use allocation_counter::AllocationInfo;
use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use tokio::runtime::Runtime;
use tower::{Layer, Service, ServiceExt};
use tower_http_batch::{BatchLayer, RouterExt};

const MIB: usize = 1 << 20;

fn main() {
    work::run(&[
        ("no_batch", no_batch),
        ("uploads", uploads),
        ("streaming", streaming),
        ("unordered", unordered),
        ("awkward", awkward),
    ]);
}

fn heap_of(runtime: &Runtime, work: impl Future) -> AllocationInfo {
    allocation_counter::measure(|| drop(runtime.block_on(work)))
}

/// Returns how many more allocations a request that is not a batch takes through `service` than
/// without it.
fn added<B: Default>(runtime: &Runtime, mut service: impl Service<Request<B>>) -> u64
where
    Router: Service<Request<B>>,
{
    let single = || Request::get("/item/1").body(B::default()).unwrap();
    let mut router = work::router();
    // The first request also fills the statics of other crates.
    let [_, plain] = [(); 2].map(|()| heap_of(runtime, async { router.call(single()).await }));
    heap_of(runtime, async { service.call(single()).await }).count_total - plain.count_total
}

fn no_batch(runtime: &Runtime) {
    let (app, layer) = (work::router, BatchLayer::new);
    println!("allocations added to a request that is no batch");
    for (name, added) in [
        (
            "the layer",
            added::<Full<Bytes>>(runtime, layer().layer(app())),
        ),
        (
            "the layer, with axum's Body",
            added::<Body>(runtime, layer().layer(app())),
        ),
        (
            "into_batch_service",
            added(runtime, app().into_batch_service(layer())),
        ),
        (
            "with_batch",
            added::<Body>(runtime, app().with_batch(layer())),
        ),
        (
            "with_batch and a shared route",
            added::<Body>(
                runtime,
                app()
                    .route("/{id}", axum::routing::get(""))
                    .with_batch(layer()),
            ),
        ),
    ] {
        println!("  by {name}: {added}");
    }
}

fn uploads(runtime: &Runtime) {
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
        let request = Request::post("/batch")
            .header("content-type", media)
            .header("content-length", body.len());
        let request = request
            .body(Body::from_stream(futures_util::stream::iter(frames)))
            .unwrap();
        let peak = heap_of(runtime, async {
            assert_eq!(sink.call(request).await.unwrap().status(), 200)
        })
        .bytes_max;
        println!(
            "{name}: peak heap over 16 MiB of uploads: {:.2}",
            peak as f64 / body.len() as f64
        );
    }
}

fn streaming(runtime: &Runtime) {
    let large = Router::new().fallback(async || {
        tokio::task::yield_now().await;
        "x".repeat(MIB + MIB / 40)
    });
    let mut streamed = BatchLayer::new()
        .stream_answers(16)
        .layer(large.with_state(()));
    for format in ["multipart", "json"] {
        let envelope = work::Envelope::new(format, 1000);
        let peak = heap_of(runtime, async {
            assert!(envelope.send(&mut streamed).await > 1024 * MIB)
        })
        .bytes_max;
        println!(
            "{format}: peak heap for 1 GiB of streamed answers: {:.1} MiB",
            peak as f64 / MIB as f64
        );
    }
}

/// The heap includes the server's and the clients' buffers, because both run on this
/// thread.
fn unordered(runtime: &Runtime) {
    let app = Router::new().fallback(async || "x".repeat(50_000));
    let base = runtime
        .block_on(async { work::serve(app.with_batch(BatchLayer::new().allow_unordered())) });
    let envelope = work::Envelope::new("multipart", 1000);
    for (name, accept) in [
        ("buffered", "*/*"),
        ("unordered", "multipart/mixed; order=any"),
    ] {
        let batches = (0..50).map(|_| async {
            assert!(envelope.send_to(&base, accept).await > 50_000_000);
        });
        let peak = heap_of(runtime, futures_util::future::join_all(batches)).bytes_max;
        println!(
            "{name}: peak heap for 50 batches of 1000 responses of 50 KB: {} MiB",
            peak as usize / MIB
        );
    }
}

fn awkward(runtime: &Runtime) {
    let app = heavy::app(BatchLayer::new());
    println!("peak heap beside the envelope, over the limit that applies");
    for case in heavy::all() {
        let mut kept = Bytes::new();
        let mut serve = async || {
            let response = app.clone().oneshot(case.request(&mut kept)).await.unwrap();
            case.check(response.into_body()).await
        };
        // The first run makes the envelope.
        runtime.block_on(serve());
        let peak = heap_of(runtime, serve()).bytes_max;
        println!("{:44} {:5.2}", case.name, peak as f64 / case.limit as f64);
    }
}
