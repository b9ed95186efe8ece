//! Time on awkward shapes at ten times their size, and the time to refuse what is over a limit.

#[path = "../tests/suite/support/shapes.rs"]
mod shapes;
mod work;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tower::{Service, ServiceExt};
use work::{Envelope, ratio};

fn main() {
    let (runtime, ran) = (work::runtime(), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&ran);
    let app = shapes::app(move || _ = counter.fetch_add(1, Relaxed));
    let send = async |shape: &shapes::Shape| {
        app.clone().oneshot(shape.request()).await.unwrap();
        assert_eq!(ran.swap(0, Relaxed), shape.calls, "{}", shape.name);
    };
    println!("time at ten times the size, over that at the usual size");
    for (usual, large) in shapes::all(1).into_iter().zip(shapes::all(10)) {
        let growth = ratio(
            &runtime,
            async || send(&large).await,
            async || send(&usual).await,
        );
        println!("{:36} {growth:5.1}", usual.name);
    }

    println!("time to refuse 1001 calls, a million calls and 16 MiB and a byte, over 1000 calls");
    let layer = work::every_format().max_calls(1000);
    let mut strict = work::batched(layer.clone());
    let mut roomy = work::batched(layer.max_request_bytes(128 << 20));
    let mut serving = strict.clone();
    for format in work::FORMATS {
        let [under, over, million] = [1000, 1001, 1_000_000].map(|n| Envelope::new(format, n));
        let mut long = under.clone();
        long.body = [&under.body, &[b' '; 16 << 20][..]].concat().into();
        long.body.truncate((16 << 20) + 1);
        let mut time =
            |service: &mut tower_http_batch::Batch<axum::Router>, envelope: &Envelope, status| {
                let refuse = async || {
                    let response = Service::call(service, envelope.request()).await;
                    assert_eq!(Result::unwrap(response).status(), status);
                };
                ratio(&runtime, refuse, async || under.send(&mut serving).await)
            };
        let too_many = if format == "soap" { 500 } else { 400 };
        let times = [
            time(&mut strict, &over, too_many),
            time(&mut roomy, &million, too_many),
            time(&mut strict, &long, 413),
        ];
        println!("{format:16} {times:.3?}");
    }
}
