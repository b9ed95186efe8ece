//! The memory that awkward batches take.

use bytes::Bytes;
use tower::ServiceExt;
use tower_http_batch::BatchLayer;

use crate::support::heavy;
use crate::support::*;

#[cfg(all(feature = "amazon", feature = "odata"))]
#[test]
fn memory_is_linear_on_awkward_shapes() {
    use crate::support::shapes;
    let ran = Counter::default();
    let counter = ran.clone();
    let app = shapes::app(move || _ = counter.add());
    for (usual, large) in shapes::all(1).into_iter().zip(shapes::all(10)) {
        let [usual, large] = [&usual, &large].map(|shape| {
            let before = ran.get();
            let (response, heap) = metered(&app, shape.request());
            let (name, text) = (shape.name, response.text());
            assert_eq!(ran.get() - before, shape.calls, "{name}: {text:.400}");
            (name, heap)
        });
        // Buffers that double may take up to twice their share.
        let is_linear = large.1.bytes_max < 20 * usual.1.bytes_max
            && large.1.bytes_total < 20 * usual.1.bytes_total
            && large.1.count_total < 12 * usual.1.count_total;
        assert!(is_linear, "{usual:?} {large:?}");
        assert!(large.1.bytes_max < 32 << 20, "{usual:?} {large:?}");
    }
}

#[test]
fn memory_stays_within_bounds_at_the_default_limits() {
    // This takes one batch of each kind. The benchmark `memory` has them all.
    const CASES: [&str; 9] = [
        "millions of unknown parents",
        "all calls depend on all",
        "one upload for 1000 calls",
        "many uploads",
        "64 MiB as base64",
        "the same in 1000 answers",
        "1000 heads of 1 MiB",
        "slices of large buffers",
        "short slices behind a slow call",
    ];
    let app = heavy::app(BatchLayer::new());
    let cases = Vec::from_iter(
        heavy::all()
            .into_iter()
            .filter(|case| CASES.contains(&case.name)),
    );
    assert_eq!(cases.len(), CASES.len());
    for case in cases {
        let mut kept = Bytes::new();
        let response = app.clone().oneshot(case.request(&mut kept));
        let heap = allocation_counter::measure(|| {
            block_on(async { case.check(response.await.unwrap().into_body()).await })
        });
        assert!(
            heap.bytes_max * 2 <= case.limit as u64 * 5,
            "{}: {heap:?}",
            case.name
        );
    }
}

#[cfg(feature = "amazon")]
#[test]
fn merging_xml_takes_little_more_than_the_responses_and_the_result() {
    use tower_http_batch::RouterExt;
    const LIMIT: usize = 2 << 20;
    let response = async || format!("<R>{}</R>", "<a/>".repeat(LIMIT / 4 / 5));
    let layer = crate::support::formats::every_format().max_response_bytes(LIMIT);
    let app = axum::Router::new().fallback(response).with_batch(layer);
    let format = crate::support::formats::Format::Query;
    let (response, heap) = metered(&app, format.post(format.calls(4)));
    assert_eq!(response.text().matches("<a/>").count(), LIMIT / 4 / 5 * 4);
    assert!(heap.bytes_max * 2 <= LIMIT as u64 * 5, "{heap:?}");
}

#[cfg(feature = "amazon")]
#[test]
fn xml_in_a_code_page_or_with_spare_capacity_stays_within_the_bound_or_says_so() {
    use tower_http_batch::RouterExt;
    const LIMIT: usize = 4 << 20;
    const ITEMS: usize = LIMIT / 20 / 1010;
    for (charset, byte, text, is_whole) in [
        ("utf-8", b'x', "x", true),
        ("iso-8859-1", 0xE9, "é", true),
        ("windows-1251", 0xE6, "ж", true),
        ("windows-1251", 0x85, "…", false),
    ] {
        let response = async move || {
            let items = [b"<a>", &[byte; 1000][..], b"</a>"]
                .concat()
                .repeat(ITEMS / 2);
            let mut body = [b"<R>", &items[..], b"<OperationRequest/>", &items, b"</R>"].concat();
            body.reserve_exact(body.len());
            (
                [("content-type", format!("text/xml; charset={charset}"))],
                body,
            )
        };
        let layer = crate::support::formats::every_format().max_response_bytes(LIMIT);
        let app = axum::Router::new().fallback(response).with_batch(layer);
        let format = crate::support::formats::Format::Query;
        let (response, heap) = metered(&app, format.post(format.calls(20)));
        assert!(
            heap.bytes_max * 2 <= LIMIT as u64 * 5,
            "{charset}: {heap:?}"
        );
        let document = roxmltree::Document::parse(response.text()).unwrap();
        let count = |name| {
            document
                .descendants()
                .filter(|node| node.has_tag_name(name))
                .count()
        };
        let lost = response
            .text()
            .matches("the call ran and answered 200")
            .count();
        assert_eq!(
            (lost == 0, count("OperationRequest")),
            (is_whole, 1),
            "{charset:?}"
        );
        assert_eq!(count("a"), (20 - lost) * (ITEMS / 2 * 2), "{charset:?}");
        assert!(response.text().contains(&text.repeat(1000)), "{charset:?}");
    }
}
