//! The time of a batch through `with_batch`, over that of the same calls made directly.

mod load;
mod peer;

use load::{Format, Kind, Load};
use tokio::runtime::Runtime;
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, RouterExt};
use tracing::Level;

use crate::work;

#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Plain,
    /// The other side is a hand-written batch handler.
    AgainstPeer,
    /// `tracing_subscriber::fmt` listens at INFO, and the spans have this level.
    Logged(Level),
}

const ROWS: [(&str, Format, Kind, usize, Setting); 14] = {
    use {Format::*, Kind::*, Setting::*};
    [
        ("multipart, 1000 GETs", Multipart, Get, 1000, Plain),
        ("multipart, 20 GETs", Multipart, Get, 20, Plain),
        ("multipart, 1 GET", Multipart, Get, 1, Plain),
        ("multipart, 1000 POSTs", Multipart, Post, 1000, Plain),
        ("multipart, 1000 that yield", Multipart, Wait, 1000, Plain),
        ("json, 1000 GETs", Json, Get, 1000, Plain),
        ("json, 1000 POSTs", Json, Post, 1000, Plain),
        ("json, 1000 pages", Json, Page, 1000, Plain),
        ("odata, 1000 GETs", OData, Get, 1000, Plain),
        ("odata, 1000 POSTs", OData, Post, 1000, Plain),
        ("odata, 1000 pages", OData, Page, 1000, Plain),
        (
            "odata, 20 GETs, over a handler",
            OData,
            Get,
            20,
            AgainstPeer,
        ),
        (
            "multipart, spans at DEBUG",
            Multipart,
            Get,
            1000,
            Logged(Level::DEBUG),
        ),
        (
            "multipart, spans at INFO",
            Multipart,
            Get,
            1000,
            Logged(Level::INFO),
        ),
    ]
};

/// With a row's name and a count as arguments after the section's name, it only sends that row's
/// batch so many times, for a profiler.
pub(crate) fn run(runtime: &Runtime) {
    let arguments = Vec::from_iter(work::arguments().skip(1));
    for (name, format, kind, calls, setting) in ROWS {
        if arguments.first().is_some_and(|wanted| wanted != name) {
            continue;
        }
        let mut layer = BatchLayer::new().endpoint("/$batch", OData::new());
        let mut _subscriber = None;
        if let Setting::Logged(level) = setting {
            let subscriber = tracing_subscriber::fmt()
                .with_writer(std::io::sink)
                .finish();
            _subscriber = Some(tracing::subscriber::set_default(subscriber));
            layer = layer.span_level(level);
        }
        let (load, mut plain) = (Load::new(format, kind, calls), load::router());
        let mut app = plain.clone().with_batch(layer).with_state(());
        let mut peer = peer::with_handler(plain.clone()).with_state(());

        let answer = String::from_utf8(runtime.block_on(load.batched(&mut app)).concat()).unwrap();
        assert_eq!(
            answer.matches("application/json").count(),
            calls,
            "{answer:.500}"
        );
        assert!(!answer.contains("error"));
        if let Some(count) = arguments.get(1) {
            for _ in 0..count.parse().unwrap() {
                runtime.block_on(load.batched(&mut app));
            }
            continue;
        }
        let other = async || match setting {
            Setting::AgainstPeer => load.batched(&mut peer).await,
            _ => load.direct(&mut plain).await,
        };
        let ratio = work::ratio(runtime, async || load.batched(&mut app).await, other);
        println!("{name:32} {ratio:.2}");
    }
}
