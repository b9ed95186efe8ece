//! What does batching cost in time? The two sides of each ratio take turns, so that noise on the
//! machine falls on both.

mod awkward;
mod concurrency;
mod decoding;
mod formats;
mod no_batch;
mod polls;
mod realistic;
mod refusals;
#[path = "../work/mod.rs"]
mod work;

fn main() {
    work::run(&[
        ("realistic", realistic::run),
        ("formats", formats::run),
        ("decoding", decoding::run),
        ("concurrency", concurrency::run),
        ("no_batch", no_batch::run),
        ("awkward", awkward::run),
        ("polls", polls::run),
        ("refusals", refusals::run),
    ]);
}
