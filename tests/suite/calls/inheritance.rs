//! What a call takes from its envelope, and where its target leads.

use axum::Extension;
use serde_json::json;
use tower_http_batch::{BatchLayer, CallInfo, RouterExt};

use crate::support::formats::{WITH_HEADS, every_format};
use crate::support::*;

#[tokio::test]
async fn calls_inherit_headers_and_replace_them_by_name() {
    let request = with(
        batch(
            "/batch",
            [
                "GET /a\r\nX-A: 3\r\nx-a: 4\r\nAccept-Encoding: br",
                "GET /a",
            ],
        ),
        &[
            ("x-a", "1"),
            ("x-a", "2"),
            ("content-language", "en"),
            ("connection", "x-hop"),
            ("x-hop", "1"),
            ("expect", "100-continue"),
            ("idempotency-key", "k"),
            ("accept", "multipart/mixed"),
            ("accept-encoding", "gzip"),
            ("prefer", "odata.continue-on-error, return=minimal"),
        ],
    );
    let parts = send(&app(BatchLayer::new()), request).await.parts();
    for ((case, a), part) in [("replaced", "3|4"), ("inherited", "1|2")]
        .into_iter()
        .zip(&parts)
    {
        assert_eq!(
            part.json()["headers"],
            json!({"host": "api.test", "x-a": a, "prefer": "return=minimal"}),
            "{case}"
        );
    }
}

#[tokio::test]
async fn calls_inherit_the_parameters_that_they_do_not_set() {
    let request = batch(
        "/batch?k=1&k=2&p=%2C+",
        ["GET /a", "GET /a?", "GET /a?%6b=3"],
    );
    let parts = send(&app(BatchLayer::new()), request).await.parts();
    let uris: Vec<_> = parts
        .iter()
        .map(|part| part.json()["uri"].clone())
        .collect();
    assert_eq!(
        uris,
        ["/a?k=1&k=2&p=%2C+", "/a?k=1&k=2&p=%2C+", "/a?%6b=3&p=%2C+"]
    );
}

/// Sends a call to `target` through a proxy that strips `/backend` and forwards for two hosts.
async fn call_behind_proxy(target: &str) -> TestResponse {
    let app = app(BatchLayer::new()
        .public_prefix("/backend/")
        .public_host("public.test"));
    let forwarded = [
        ("x-forwarded-host", "fwd.test"),
        ("forwarded", "for=a;host=\"rfc.test:1\""),
    ];
    let request = with(batch("/batch", [format!("GET {target}")]), &forwarded);
    send(&app, request).await.parts().remove(0)
}

#[tokio::test]
async fn a_proxys_prefix_and_hosts_are_removed() {
    for target in [
        "/backend/a",
        "a",
        "https://public.test/backend/a",
        "http://fwd.test/backend/a",
        "http://rfc.test/backend/a",
    ] {
        assert_eq!(
            call_behind_proxy(target).await.json()["uri"],
            "/a",
            "{target}"
        );
    }
}

#[tokio::test]
async fn a_call_outside_a_proxys_prefix_or_hosts_is_rejected() {
    for (target, status) in [
        ("/a", 404),
        ("/backend2/a", 404),
        ("../a", 404),
        ("http://other.test/backend/a", 400),
        ("http://x@api.test/backend/a", 400),
        ("ftp://api.test/a", 400),
    ] {
        assert_eq!(call_behind_proxy(target).await.status, status, "{target}");
    }
}

#[tokio::test]
async fn calls_get_outer_extensions_and_their_place_but_no_upgrade_handle() {
    let handler = async |Extension(user): Extension<&'static str>,
                         Extension(call): Extension<CallInfo>,
                         head: http::request::Parts| {
        let upgrade = head.extensions.get::<hyper::upgrade::OnUpgrade>().is_some();
        format!(
            "{user} {} {:?} {} {} {upgrade}",
            call.index(),
            call.id(),
            call.batch_size(),
            call.batch_uri()
        )
    };
    let app = axum::Router::new()
        .fallback(handler)
        .with_batch(BatchLayer::new())
        .layer(Extension("ann"));
    let mut request = post(
        "/batch?s=1",
        MIXED,
        "--b\n\nGET /a\n--b\nContent-ID: x\n\nGET /a\n--b--",
    );
    request
        .extensions_mut()
        .insert(hyper::upgrade::on(http::Request::new(())));
    assert_eq!(
        send(&app, request).await.parts()[1].text(),
        "ann 1 Some(\"x\") 2 /batch?s=1 false"
    );
}

#[tokio::test]
async fn a_pinned_prefix_pins_every_name_that_starts_so() {
    let call = "GET /a\r\nX-User-Id: forged\r\nx_user_role: forged\r\nX-Users: own";
    let request = with(batch("/batch", [call]), &[("x-user-id", "7")]);
    let response = send(&app(BatchLayer::new().pin_header("X-User-*")), request).await;
    assert_eq!(
        response.parts()[0].json()["headers"],
        json!({"host": "api.test", "x-user-id": "7", "x-users": "own"})
    );
}

#[tokio::test]
async fn headers_that_a_calls_connection_header_names_are_removed_unless_they_are_pinned() {
    let own = [
        ("Connection", "x-own, X-Inherited, x-real-ip"),
        ("X-Own", "1"),
        ("X-Kept", "1"),
    ];
    for &format in WITH_HEADS {
        let envelope = format.post(format.write(&[("/a", &own)]));
        let envelope = with(envelope, &[("x-inherited", "1"), ("x-real-ip", "10.0.0.1")]);

        let seen = format.slots(&send(&app(every_format()), envelope).await)[0].json();

        let has = ["connection", "x-own", "x-inherited", "x-kept", "x-real-ip"]
            .map(|name| seen["headers"].get(name).is_some());
        assert_eq!(has, [false, false, false, true, true], "{format:?}");
    }
}

#[tokio::test]
async fn headers_that_a_responses_connection_header_names_are_removed() {
    let headers = [("connection", "X-Hop"), ("x-hop", "1"), ("x-kept", "1")];
    for (mode, layer) in modes(every_format()) {
        let app = axum::Router::new().fallback(async move || (headers, "tea"));
        let app = tower_http_batch::RouterExt::with_batch(app, layer);
        for &format in WITH_HEADS {
            let response = send(&app, format.post(format.calls(1))).await;

            let text = response.text().to_lowercase();
            assert!(text.contains("x-kept"), "{mode} {format:?}");
            assert!(!text.contains("x-hop"), "{mode} {format:?}");
        }
    }
}
