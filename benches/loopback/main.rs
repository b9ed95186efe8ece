//! What does batching gain over a socket?

mod gather;
mod servers;
#[path = "../work/mod.rs"]
mod work;

fn main() {
    work::run(&[("servers", servers::run), ("gather", gather::run)]);
}
