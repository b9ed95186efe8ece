//! The time to reject what is over a limit.

use tokio::runtime::Runtime;
use tower::Service;

use crate::work::{self, Envelope, ratio};

pub(crate) fn run(runtime: &Runtime) {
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
                ratio(runtime, refuse, async || under.send(&mut serving).await)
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
