//! Each format at each size, against a plain loop over the router.

use tokio::runtime::Runtime;
use tower_http_batch::BatchLayer;

use crate::work::{self, Envelope, ratio};

pub(crate) fn run(runtime: &Runtime) {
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
