//! Each limit, in every format: just under it works, and just over it is rejected in little memory.

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

const MIB: usize = 1 << 20;

/// Returns the response, and how many calls ran. The heap's peak must stay under `cap`.
#[track_caller]
fn capped(layer: BatchLayer, request: Request, cap: usize) -> (TestResponse, usize) {
    let (app, calls) = counted(layer);
    let (response, heap) = metered(&app, request);
    assert!(heap.bytes_max < cap as u64, "{heap:?}");
    (response, calls.get())
}

#[track_caller]
fn assert_runs(layer: BatchLayer, request: Request, cap: usize, calls: usize) {
    let (response, ran) = capped(layer, request, cap);
    assert_eq!(
        (response.status, ran),
        (200, calls),
        "{:.300}",
        response.text()
    );
}

#[track_caller]
fn assert_refuses(layer: BatchLayer, request: Request, cap: usize, refusal: (u16, &str)) {
    let (response, ran) = capped(layer, request, cap);
    response.assert_rejected(refusal.0, refusal.1);
    assert_eq!(ran, 0);
}

/// Returns a body that its handle keeps alive, so that freeing it hides nothing from the heap's
/// count.
fn kept(body: String) -> Bytes {
    body.into()
}

#[test]
fn a_thousand_calls_run_and_one_more_is_rejected() {
    for &format in ALL {
        let [under, over] = [1000, 1001].map(|count| kept(format.calls(count)));
        assert_runs(every_format(), format.post(under.clone()), 4 * MIB, 1000);
        let refusal = (format.bad_batch(), "limit of 1000");
        assert_refuses(every_format(), format.post(over.clone()), MIB, refusal);
    }
}

#[test]
fn counting_stops_at_the_first_call_over_the_limit() {
    let app = app(every_format().max_request_bytes(64 * MIB));
    for &format in ALL {
        let bodies = [1001, 1_000_000].map(|count| kept(format.calls(count)));
        let [few, many] = bodies.clone().map(|body| {
            let (response, heap) = metered(&app, format.post(body));
            response.assert_rejected(format.bad_batch(), "limit of 1000");
            heap.bytes_total
        });
        assert!(many < 2 * few, "{format:?}: {many} bytes against {few}");
    }
}

#[cfg(feature = "odata")]
#[test]
fn the_calls_in_groups_count() {
    use serde_json::json;
    let json = |count: usize| {
        let call = |id| json!({"id": id, "method": "post", "url": "a", "atomicityGroup": "g"});
        let body = json!({"requests": Vec::from_iter((0..count).map(call))});
        Format::ODataJson.post(body.to_string())
    };
    let multipart = |count: usize| {
        let set = "--c\r\n\r\nPOST a\r\n".repeat(count - 1);
        Format::ODataMultipart.post(format!(
            "--b\r\n\r\nGET a\r\n--b\r\nContent-Type: multipart/mixed; boundary=c\r\n\r\n{set}--c--\r\n--b--"
        ))
    };
    for request in [json as fn(usize) -> Request, multipart] {
        assert_runs(every_format(), request(1000), 4 * MIB, 1000);
        assert_refuses(every_format(), request(1001), MIB, (400, "limit of 1000"));
    }
}

#[test]
fn a_body_of_16_mib_is_read_and_one_byte_more_is_not() {
    let refusal = (413, "limit of 16777216 bytes");
    for &format in ALL {
        let padding = if format == Format::Query { "&" } else { " " };
        let body = format.calls(1);
        let over = kept(format!(
            "{body}{}",
            padding.repeat(16 * MIB + 1 - body.len())
        ));
        assert_runs(every_format(), format.post(over.slice(..16 * MIB)), MIB, 1);
        assert_refuses(every_format(), format.post(over.clone()), 64 * KIB, refusal);

        // With no length declared, the body is read up to the limit and no further.
        let (sent, rest) = (Counter::default(), over.slice(MIB..2 * MIB));
        let count = sent.clone();
        let rest = std::iter::repeat(rest).inspect(move |_| _ = count.add());
        let endless = frames([body.into()].into_iter().chain(rest).map(Ok));
        // The allocator that counts holds a buffer twice while it grows.
        assert_refuses(every_format(), format.post(endless), 33 * MIB, refusal);
        assert_eq!(sent.get(), 16, "{format:?}");
    }
}

#[test]
fn a_declared_length_over_the_limit_is_rejected_unread() {
    // At Amazon's paths, only the body shows whether the layer may reject the request.
    for &format in WITH_HEADS {
        let never = futures_util::stream::pending::<Result<Bytes, String>>();
        let request = format.post(Body::from_stream(never));
        let request = with(request, &[("content-length", "16777217")]);
        assert_refuses(every_format(), request, 64 * KIB, (413, "16777216"));
    }
}

#[test]
fn a_head_over_its_limits_costs_only_its_slot() {
    let text = "x".repeat(4 * MIB);
    let long = |size: usize| [("X-A", &text[..size])];
    let (many, target) = (vec![("X-A", "1"); 100_000], format!("/{text}"));
    for &format in WITH_HEADS {
        // A JSON call has no request line and no line ends to count.
        let room = 64 * KIB - if format.media() == MIXED { 14 } else { 5 };
        let (under, over, far_over) = (long(room), long(room + 1), long(4 * MIB));
        for (call, cause) in [
            (("/a", &many[..129]), "limit of 128"),
            (("/a", &many), "limit of 128"),
            (("/a", &over), "limit of 65536"),
            (("/a", &far_over), "limit of 65536"),
            ((&target, &[]), "limit of 65536"),
            (("/a", &[("A B", "1")]), "header name"),
            (("/a", &[("X-A", "\0")]), "control character"),
        ] {
            let body = kept(format.write(&[("/a", &many[..128]), call, ("/a", &under)]));
            let (response, ran) = capped(every_format(), format.post(body.clone()), 2 * MIB);
            let slots = format.slots(&response);
            slots[1].assert_rejected(400, cause);
            slots[1].assert_rejected(400, "call 2");
            assert_eq!(
                (slots[0].status, slots[2].status, ran),
                (200, 200, 2),
                "{format:?}, {cause:?}"
            );
        }
    }
}

#[test]
fn responses_fill_their_limit_exactly_and_the_next_says_that_its_call_ran() {
    const RAN: &str = "ran and answered 200";
    let fixed = Router::new().fallback(async || "12345");
    let endless = Router::new()
        .fallback(async || frames(std::iter::repeat_with(|| Ok(vec![b'x'; MIB].into()))));
    for &format in ALL {
        for (limit, refused) in [(10, 0), (9, 1)] {
            let app = fixed
                .clone()
                .with_batch(every_format().max_response_bytes(limit));
            let (response, _) = metered(&app, format.post(format.calls(2)));
            let count = |text| response.text().matches(text).count();
            assert_eq!(
                (count("12345"), count(RAN)),
                (2 - refused, refused),
                "{format:?}, limit {limit:?}"
            );
        }
        let app = endless.clone().with_batch(every_format());
        let (response, heap) = metered(&app, format.post(format.calls(5)));
        assert_eq!(
            response.text().matches(RAN).count(),
            5,
            "{format:?}: {response:?}"
        );
        assert!(
            response.text().contains("limit of 67108864 bytes"),
            "{format:?}"
        );
        assert!(heap.bytes_max < 66 * MIB as u64, "{format:?}: {heap:?}");
    }
}

#[test]
fn an_inherited_query_may_fill_the_request_limit_and_no_more() {
    for &format in WITH_HEADS {
        let request = |size: usize| {
            let uri = format!("{}?{}", format.path(), "x".repeat(size));
            post(
                &uri,
                format.media(),
                format.write(&[("/status/200", &[][..]); 1000]),
            )
        };
        assert_runs(every_format(), request(16 * MIB / 1000), MIB, 1000);
        let refusal = (413, "inherited query parameters expand past");
        assert_refuses(every_format(), request(16 * MIB / 1000 + 1), MIB, refusal);
    }
}

#[cfg(feature = "amazon")]
#[test]
fn shared_parameters_may_nearly_fill_the_request_limit_and_no_more() {
    for format in enabled([Format::Query, Format::Soap]) {
        let body = |size: usize| {
            let (calls, text) = (format.calls(100), "x".repeat(size));
            kept(match format {
                Format::Query => format!("{calls}&Shared.S={text}"),
                _ => calls.replace("<Shared/>", &format!("<Shared><S>{text}</S></Shared>")),
            })
        };
        let layer = || every_format().max_request_bytes(MIB);
        let [under, over, far_over] = [MIB / 100 - 100, MIB / 100, MIB / 2].map(body);
        assert_runs(layer(), format.post(under.clone()), 6 * MIB, 100);
        for body in [&over, &far_over] {
            let refusal = (413, "shared parameters expand past");
            assert_refuses(layer(), format.post(body.clone()), 4 * MIB, refusal);
        }
    }
}

#[test]
fn references_are_filled_in_until_the_request_limit_is_spent() {
    let parent = async || {
        let text = "x".repeat(10_000);
        ([("location", format!("/{text}"))], axum::Json(text))
    };
    let routes = Router::new().route("/parent", axum::routing::post(parent));
    let app = routes
        .fallback(async || ())
        .with_batch(every_format().max_request_bytes(100_050));
    for format in enabled([Format::Json, Format::ODataJson, Format::ODataMultipart]) {
        let child = if format == Format::Json {
            "{result=p:$}"
        } else {
            "$1"
        };
        let mut calls = vec![(child, &[][..]); 1000];
        calls[0].0 = "/parent";
        let body = kept(
            format
                .write(&calls)
                .replacen(r#""id":1,"#, r#""id":1,"name":"p","#, 1),
        );
        let (response, heap) = metered(&app, format.post(body.clone()));
        let slots = format.slots(&response);
        assert!(
            slots[1..=10].iter().all(|slot| slot.status == 200),
            "{format:?}"
        );
        for slot in &slots[11..] {
            slot.assert_rejected(413, "references expand past the limit of 100050 bytes");
        }
        assert_eq!(slots.len(), 1000, "{format:?}: {heap:?}");
        assert!(heap.bytes_max < 2 * MIB as u64, "{format:?}: {heap:?}");
    }
}

#[cfg(feature = "amazon")]
#[test]
fn xml_that_is_too_deep_too_wide_or_in_too_long_a_namespace_is_rejected() {
    type Content = fn(usize) -> String;
    let deep = |n: usize| "<a>".repeat(n - 4) + &"</a>".repeat(n - 4);
    let wide = |n: usize| "<a/>".repeat(n - 4);
    let namespace = |n| format!("<a xmlns='{}'/>", "x".repeat(n));
    let attributes = |n| {
        format!(
            "<a{}/>",
            String::from_iter((0..n).map(|n| format!(" a{n}=''")))
        )
    };
    let limits: [(Content, usize); 4] = [
        (deep, 64),
        (wide, 200_000),
        (namespace, 1024),
        (attributes, 128),
    ];
    for (content, limit) in limits {
        let request = |size| {
            let call = format!("<Request>{}</Request>", content(size));
            Format::Soap.post(Format::Soap.calls(1).replace("<Request/>", &call))
        };
        assert_runs(every_format(), request(limit), 48 * MIB, 1);
        let cause = format!("limit of {limit}");
        assert_refuses(every_format(), request(limit + 1), 48 * MIB, (500, &cause));
    }
}
