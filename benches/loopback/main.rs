//! What does batching gain over a socket?

mod fairness;
mod gather;
mod latency;
mod servers;
#[path = "../work/mod.rs"]
mod work;

fn main() {
    work::run(&[
        ("servers", servers::run),
        ("gather", gather::run),
        ("latency", latency::run),
        ("fairness", fairness::run),
    ]);
}
