//! The in-process ratios of docs/performance.md. The two sides of each take turns, so that noise
//! on the machine falls on both.

mod work;

use std::hint::black_box;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use tokio::runtime::Runtime;
use tower::{Layer, Service};
use tower_http_batch::{BatchLayer, Refusal, RouterExt};
use work::{Envelope, ratio};

/// The same requests as the layer makes, by way of multer and httparse.
async fn decode_with_multer(envelope: &Envelope) -> Vec<Request<Bytes>> {
    let body =
        futures_util::stream::iter([Ok::<_, std::convert::Infallible>(envelope.body.clone())]);
    let (mut parts, inherited, mut requests) = (
        multer::Multipart::new(body, "batch_boundary"),
        work::headers(),
        Vec::new(),
    );
    while let Some(part) = parts.next_field().await.unwrap() {
        let (bytes, mut headers) = (part.bytes().await.unwrap(), [httparse::EMPTY_HEADER; 16]);
        let mut head = httparse::Request::new(&mut headers);
        let body = bytes.slice(head.parse(&bytes).unwrap().unwrap()..);
        let mut request = Request::builder()
            .method(head.method.unwrap())
            .uri(head.path.unwrap())
            .body(body)
            .unwrap();
        *request.headers_mut() = inherited.clone();
        requests.push(request);
    }
    requests
}

async fn singles<B: Default>(service: &mut impl Service<Request<B>>, method: &str) {
    let headers = work::headers();
    for _ in 0..200 {
        let request = Request::builder().method(method).uri("/item/1");
        let mut request = request.body(B::default()).unwrap();
        *request.headers_mut() = headers.clone();
        assert!(black_box(service.call(request).await).is_ok());
    }
}

fn no_batch<B: Default, S: Service<Request<B>>>(
    runtime: &Runtime,
    name: &str,
    wrap: impl Fn(Router) -> S,
) where
    Router: Service<Request<B>>,
{
    let mut router = work::router();
    let mut service = wrap(router.clone());
    let [get, post] = ["GET", "POST"].map(|method| {
        let wrapped = async || singles(&mut service, method).await;
        ratio(runtime, wrapped, async || {
            singles::<B>(&mut router, method).await
        })
    });
    println!("a request that is no batch, by {name}: GET {get:.3}, POST {post:.3}");
}

fn formats(runtime: &Runtime) {
    let (mut router, mut service) = (work::router(), work::batched(BatchLayer::new()));
    let (mut all, mut all_again) = (
        work::batched(work::every_format()),
        work::batched(work::every_format()),
    );
    println!(
        "format: over the plain loop at 1, 10, 100 and 1000 calls; each call at 10,000 over 1000"
    );
    for format in work::FORMATS {
        print!("{format:16}");
        let service = if matches!(format, "multipart" | "json") {
            &mut service
        } else {
            &mut all
        };
        for calls in [1, 10, 100, 1000] {
            let (envelope, paths) = (Envelope::new(format, calls), work::paths(calls));
            let plain = async || work::plain_loop(&mut router, &paths).await;
            print!(
                " {:.2}",
                ratio(runtime, async || envelope.send(service).await, plain)
            );
        }
        let (large, small) = (Envelope::new(format, 10_000), Envelope::new(format, 1000));
        let growth = ratio(
            runtime,
            async || large.send(&mut all).await,
            async || small.send(&mut all_again).await,
        );
        println!("; {:.2}", growth / 10.0);
    }
}

fn decoding(runtime: &Runtime) {
    // A batch check sees every call as a request, and its refusal keeps them from running.
    let mut decoder = work::batched(BatchLayer::new().check_batch(|batch| {
        assert_eq!(batch.calls().len(), 1000);
        Err(Refusal::forbidden("decoded"))
    }));
    let envelope = Envelope::new("multipart", 1000);
    let theirs = async || decode_with_multer(&envelope).await.len();
    let ours = async || {
        assert_eq!(
            decoder.call(envelope.request()).await.unwrap().status(),
            403
        )
    };
    println!(
        "decoding, times as fast as multer and httparse: {:.2}",
        ratio(runtime, theirs, ours)
    );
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

fn main() {
    let (runtime, layer) = (&work::runtime(), BatchLayer::new);
    formats(runtime);
    decoding(runtime);
    no_batch::<Body, _>(runtime, "the router itself, as a control", |app| app);
    no_batch::<Full<Bytes>, _>(runtime, "the layer", |app| layer().layer(app));
    no_batch::<Body, _>(runtime, "the layer, with axum's Body", |app| {
        layer().layer(app)
    });
    no_batch(runtime, "into_batch_service", |app| {
        app.into_batch_service(layer())
    });
    no_batch::<Body, _>(runtime, "with_batch", |app| app.with_batch(layer()));
    sleeping(runtime);
    spawning();
}
