//! Amazon's batches as caches, browsers and slow clients meet them.

use axum::Router;
use axum::body::Body;
use axum::extract::Query as Parameters;
use axum::response::AppendHeaders;
use futures_util::{StreamExt, stream};
use tower_http_batch::format::Query;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

/// Returns the `Cache-Control` and `Vary` of a GET batch whose calls respond with these headers.
async fn caching(layer: BatchLayer, calls: &[&[(&str, &str)]]) -> [String; 2] {
    let response = async |Parameters(headers): Parameters<Vec<(String, String)>>| {
        (AppendHeaders(headers), "<R><A/></R>")
    };
    let mut query = form_urlencoded::Serializer::new("Action=A".to_owned());
    for (number, headers) in (1..).zip(calls) {
        for (name, value) in [("x-call", "1")].iter().chain(*headers) {
            query.append_pair(&format!("A.{number}.{name}"), value);
        }
    }
    let request = alone("GET", &format!("/query?{}", query.finish()));
    let response = send(&Router::new().fallback(response).with_batch(layer), request).await;
    assert_eq!(response.status, 200);
    ["cache-control", "vary"].map(|name| {
        response
            .headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
            .to_owned()
    })
}

#[tokio::test]
async fn a_get_batch_is_never_more_cacheable_than_its_calls() {
    const CONTROL: &str = "cache-control";
    let public = [(CONTROL, "public, max-age=60")];
    for (other, wanted) in [
        (
            &[(CONTROL, "Private, no-store"), ("vary", "Cookie")][..],
            ["private, no-store, max-age=0", "cookie"],
        ),
        (
            &[(CONTROL, "max-age=600, s-maxage=30"), ("age", "10")],
            ["max-age=20", ""],
        ),
        (
            &[(CONTROL, "private=\"a, b\", max-age=90"), ("vary", "a, *")],
            ["private, max-age=60", "*"],
        ),
        (
            &[(CONTROL, "max-age=90, must-revalidate")],
            ["no-cache, max-age=60", ""],
        ),
        (&[("set-cookie", "a=1")], ["no-store, max-age=0", ""]),
        (&[("expires", "0")], ["max-age=0", ""]),
        (&[("not a header", "1")], ["no-store, max-age=0", ""]),
    ] {
        for (mode, layer) in modes(every_format()) {
            assert_eq!(
                caching(layer, &[&public, other]).await,
                wanted,
                "{other:?}, {mode}"
            );
        }
    }
}

#[tokio::test]
async fn a_get_batch_has_no_caching_headers_if_its_calls_have_none() {
    assert_eq!(caching(every_format(), &[&[], &[]]).await, ["", ""]);
}

#[tokio::test]
async fn a_streamed_get_batch_is_not_stored() {
    let public = [("cache-control", "public, max-age=60")];
    let in_json = BatchLayer::empty().endpoint("/query", Query::alexa().answer_in_json());
    assert_eq!(
        caching(in_json.stream_answers(4), &[&public]).await,
        ["private, no-store", ""]
    );
}

#[tokio::test]
async fn a_lifetime_for_shared_caches_is_not_given_to_browsers() {
    for header in [
        ("cache-control", "s-maxage=600"),
        ("cdn-cache-control", "max-age=600"),
        ("surrogate-control", "max-age=600"),
    ] {
        assert_eq!(
            caching(every_format(), &[&[header]]).await[0],
            "no-cache",
            "{header:?}"
        );
        let both = [header, ("cache-control", "max-age=5")];
        assert_eq!(
            caching(every_format(), &[&both]).await[0],
            "max-age=5",
            "{header:?}"
        );
    }
}

#[tokio::test]
async fn a_get_batch_may_come_from_any_site_and_keeps_its_conditions_to_itself() {
    let headers = [
        ("sec-fetch-site", "cross-site"),
        ("if-none-match", "\"1\""),
        ("range", "bytes=0-1"),
    ];
    let response = send(
        &app(every_format()),
        with(alone("GET", "/query?Action=A&A.1.B=1"), &headers),
    )
    .await;
    response.assert_rejected(200, "cross-site");
    assert!(!response.text().contains("if-none-match"));
    assert!(!response.text().contains("range"));
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_for_the_app_outlasts_the_batch_timeout() {
    let slowly = |pieces: [&'static str; 4]| {
        let pieces = stream::iter(pieces).then(async |piece| {
            tokio::time::sleep(secs(3)).await;
            Ok::<_, String>(piece)
        });
        Format::Query.post(Body::from_stream(pieces))
    };
    let app = app(every_format().timeout(secs(5)));
    assert_eq!(
        send(&app, slowly(["Action=A", "&B=", "1", "2"]))
            .await
            .json()["body"],
        "Action=A&B=12"
    );
    send(&app, slowly(["Action=A", "&A.1.B=", "1", "2"]))
        .await
        .assert_rejected(408, "deadline");
}
