//! Absolute times for each format, for comparing one version of the code with another.

mod work;

use criterion::{Criterion, Throughput};

fn main() {
    let (mut criterion, runtime) = (Criterion::default().configure_from_args(), work::runtime());
    let (mut router, mut service) = (work::router(), work::batched(work::every_format()));
    for calls in [1, 10, 100, 1000] {
        let mut group = criterion.benchmark_group(format!("{calls} calls"));
        group.throughput(Throughput::Elements(calls as u64));
        let paths = work::paths(calls);
        group.bench_function("plain loop", |b| {
            b.iter(|| runtime.block_on(work::plain_loop(&mut router, &paths)))
        });
        for format in work::FORMATS {
            let envelope = work::Envelope::new(format, calls);
            group.bench_function(format, |b| {
                b.iter(|| runtime.block_on(envelope.send(&mut service)))
            });
        }
    }
    criterion.final_summary();
}
