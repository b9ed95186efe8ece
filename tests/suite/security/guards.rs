//! What the layer passes on, rejects or keeps from a call, in every format.

use axum::Router;
use axum::extract::Request;
use axum::routing::any;
use http::Method;
use serde_json::json;
use tower_http_batch::{Refusal, RouterExt};

use crate::support::formats::*;
use crate::support::*;

/// Returns the response, and how many requests reached the app.
fn run(request: Request) -> (TestResponse, usize) {
    let (app, calls) = counted(every_format());
    let (response, heap) = metered(&app, request);
    assert!(heap.bytes_max < 64 * 1024, "{heap:?}");
    (response, calls.get())
}

#[track_caller]
fn assert_passed_on(request: Request, body: &str) {
    let (response, ran) = run(request);
    assert_eq!((response.json()["body"].as_str(), ran), (Some(body), 1));
}

#[track_caller]
fn assert_rejected(request: Request, status: u16, cause: &str) {
    let (response, ran) = run(request);
    response.assert_rejected(status, cause);
    assert_eq!(ran, 0);
}

#[test]
fn another_path_or_method_is_the_apps() {
    for &format in ALL {
        let (path, body) = (format.path(), format.calls(2));
        for other in [
            "/",
            "/other",
            &format!("{path}/"),
            &format!("{path}x"),
            &format!("/{path}"),
        ] {
            assert_passed_on(post(other, format.media(), body.clone()), &body);
        }
        for method in [Method::OPTIONS, Method::PUT, Method::GET] {
            let mut request = format.post(body.clone());
            *request.method_mut() = method;
            assert_passed_on(request, &body);
        }
    }
}

#[cfg(feature = "odata")]
#[test]
fn an_endpoint_is_found_however_its_path_is_escaped() {
    use tower::ServiceExt;
    // `with_batch` serves an envelope only from a route, and axum has one for each spelling.
    for (path, by_service, by_route) in [
        ("/%24batch", true, true),
        ("/$b%61tc%68", true, false),
        ("/%2524batch", false, false),
        ("/$batch%", false, false),
    ] {
        let request = || post(path, MIXED, Format::ODataMultipart.calls(2));
        assert_eq!(run(request()).1 == 2, by_route, "{path}");
        let service = routes().into_batch_service(every_format());
        let response = block_on(async { read(service.oneshot(request()).await.unwrap()).await });
        assert_eq!(
            response.text().starts_with("--batchresponse"),
            by_service,
            "{path:?}"
        );
    }
}

#[test]
fn another_media_type_is_rejected_unless_the_path_may_be_the_apps() {
    for &format in ALL {
        let body = format.calls(2);
        let request = post(format.path(), "text/csv", body.clone());
        if WITH_HEADS.contains(&format) {
            assert_rejected(request, 415, format.media().split(';').next().unwrap());
        } else {
            assert_passed_on(request, &body);
        }
        if format.media() != MIXED {
            assert_passed_on(post("/batch/x/y", format.media(), body.clone()), &body);
        }
    }
}

#[test]
fn an_encoded_empty_or_cut_off_envelope_runs_nothing() {
    for &format in ALL {
        let body = format.calls(2);
        let encoded = with(format.post(body.clone()), &[("content-encoding", "gzip")]);
        assert_rejected(encoded, 415, "RequestDecompressionLayer");
        let broken = frames([Ok(body.clone().into()), Err("reset")]);
        assert_rejected(format.post(broken), 400, "broke off");
        // A form shows no cut, and one with no calls is the app's.
        if format != Format::Query {
            let cut = body[..body.len() - 5].to_owned();
            assert_rejected(format.post(cut), 400, "MalformedBatch");
        }
        if format != Format::Query && !format.is_odata() {
            assert_rejected(
                format.post(format.calls(0)),
                format.bad_batch(),
                "MalformedBatch",
            );
        }
        if WITH_HEADS.contains(&format) {
            assert_rejected(format.post(""), 400, "MalformedBatch");
        }
    }
}

#[test]
fn a_reference_to_no_call_or_to_itself_runs_nothing() {
    for name in ["2", "9"] {
        for format in enabled([Format::ODataJson, Format::ODataMultipart]) {
            let body = format.write(&[("/a", &[]), (&format!("${name}"), &[])]);
            assert_rejected(format.post(body), 400, "BadDependency");
        }
        let url = format!("{{result={name}:$}}");
        let calls = json!([{"relative_url": "a"}, {"name": "2", "relative_url": url}]);
        assert_rejected(json_batch(calls), 400, "BadDependency");
    }
}

#[test]
fn a_call_cannot_be_a_batch() {
    for &format in WITH_HEADS {
        for inner in ALL.iter().filter(|&&format| format != Format::Soap) {
            let target = format!("/x/..{}?Action=A&A.1.B=", inner.path());
            let body = format.write(&[(&target, &[("Content-Type", inner.media())])]);
            let (response, ran) = run(format.post(body));
            format.slots(&response)[0].assert_rejected(400, "NestedBatch");
            assert_eq!(ran, 0, "{format:?}, {inner:?}");
        }
    }
}

#[cfg(feature = "amazon")]
#[test]
fn a_call_cannot_be_an_amazon_batch() {
    let twice = "<MultiOperation><MultiOperation><Request/></MultiOperation></MultiOperation>";
    let soap = Format::Soap.calls(2);
    for request in [
        Format::Query.post("Action=A&A.1.A.1.B="),
        Format::Soap.post(format!("<Envelope><Body>{twice}</Body></Envelope>")),
        batch(
            "/batch",
            [format!(
                "POST /soap\r\nContent-Type: text/xml\r\n\r\n{soap}"
            )],
        ),
    ] {
        assert_rejected(request, 200, "NestedBatch");
    }
}

#[test]
fn another_origin_can_send_a_batch_only_after_a_preflight() {
    let foreign = |request| with(request, &[("origin", "https://other.test")]);
    for &format in ALL {
        let body = format.calls(2);
        // A browser sends these types without asking first.
        for media in [FORM, "multipart/form-data; boundary=b", "text/plain", ""] {
            let request = foreign(post(format.path(), media, body.clone()));
            if WITH_HEADS.contains(&format) || media == format.media() {
                assert_rejected(request, 403, "CrossSiteBatch");
            } else {
                assert_passed_on(request, &body);
            }
        }
        if format != Format::Query {
            assert_eq!(run(foreign(format.post(body))).1, 2, "{format:?}");
        }
    }
    #[cfg(feature = "amazon")]
    assert_passed_on(foreign(Format::Query.post("Action=A&B=")), "Action=A&B=");
}

/// Returns other cases and separators of a header's `name`, and malformed variants of it.
fn spellings_of(name: &str) -> Vec<String> {
    let separated = ["_", ".", "~"].map(|separator| name.replace('-', separator));
    let padded = [
        format!("{name} "),
        format!("{name}\t"),
        format!("X-A: 1\r\n{name}"),
    ];
    let cased = [name.to_owned(), name.to_lowercase(), name.to_uppercase()];
    [separated, padded, cased].concat()
}

/// Returns a batch for each way in which a call can try to set the header `name`.
fn forgeries_of(name: &str) -> Vec<(Format, String)> {
    let line = format!("{name}: forged");
    let own = [(name, "forged"), ("Connection", "x-real-ip")];
    let json = |call| (Format::Json, json!([call]).to_string());
    let others = [
        json(json!({"relative_url": "a", "headers": [line]})),
        json(json!({"relative_url": "a", "headers": [{"name": name, "value": "forged"}]})),
        json(json!({"relative_url": "a", "headers": {"X-A": format!("1\r\n{line}")}})),
        json(json!({"relative_url": "a", "content-type": format!("a/b\r\n{line}")})),
        (
            Format::Multipart,
            format!("--b\r\n{line}\r\n\r\nGET /a\r\n--b--"),
        ),
        (
            Format::Multipart,
            multipart_body([format!(
                "POST /a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n{line}\r\n"
            )]),
        ),
    ];
    let plain = WITH_HEADS
        .iter()
        .map(|&format| (format, format.write(&[("http://api.test:1/a", &own)])));
    plain.chain(others).collect()
}

#[tokio::test]
async fn a_pinned_header_comes_from_the_envelope_in_any_format_and_spelling() {
    let app = app(every_format().pin_header("X-User"));
    let pinned = [
        "Host",
        "Origin",
        "Sec-Fetch-Site",
        "Forwarded",
        "X-Forwarded-For",
        "X-Real-IP",
        "CF-Connecting-IP",
        "X-User",
    ];
    for name in pinned.into_iter().flat_map(spellings_of) {
        for (format, body) in forgeries_of(&name) {
            let outer = [("x-real-ip", "1"), ("connection", "x-real-ip")];
            let response = send(&app, with(format.post(body.clone()), &outer)).await;
            let slot = &format.slots(&response)[0];
            // A name with whitespace, or with a line ending from a JSON string, is not a valid
            // header.
            let is_malformed = name.contains([' ', '\t']) || body.contains(r"\r\n");
            if is_malformed && slot.status == 400 {
                continue;
            }
            let seen = &slot.json()["headers"];
            assert_eq!(seen["host"], "api.test", "{body}");
            assert_eq!(seen["x-real-ip"], "1", "{body}");
            assert!(!slot.text().contains("forged"), "{body}: {slot:?}");
        }
    }
}

#[cfg(feature = "amazon")]
#[tokio::test]
async fn an_amazon_call_changes_no_pinned_header() {
    let app = app(every_format().pin_header("SOAPAction"));
    let multi =
        "<Envelope><Body><MultiOperation><A><Request/></A></MultiOperation></Body></Envelope>";
    for (case, request) in [
        ("SOAP", Format::Soap.post(multi)),
        ("query", Format::Query.post("Action=A&A.1.SOAPAction=A")),
    ] {
        let response = send(&app, with(request, &[("soapaction", "MultiOperation")])).await;
        let text = response.text().replace("&quot;", "");
        assert!(text.contains("soapaction:MultiOperation"), "{case}: {text}");
    }
}

const SPELLINGS_OF_ADMIN: [&str; 10] = [
    "/admin",
    "admin",
    "./admin",
    "/a/../admin",
    "/../../admin",
    "/a/%2e%2E/admin",
    "/a/.%2e/%2e/admin",
    "/admin?x",
    "/a//../../admin",
    "HTTP://API.test:1/a/../admin",
];

/// Returns an app whose check denies `/admin`. `/parent` returns its `X-To` header as its location
/// and its body.
fn app_that_denies_admin() -> Router {
    let layer = every_format().check_call(|call| match call.uri().path() {
        "/admin" => Err(Refusal::forbidden("not in a batch")),
        _ => Ok(()),
    });
    let parent = async |headers: http::HeaderMap| {
        let to = headers["x-to"].to_str().unwrap().to_owned();
        ([("location", to.clone())], axum::Json(to))
    };
    let routes = Router::new().route("/admin", any(async || "reached"));
    routes.route("/parent", any(parent)).with_batch(layer)
}

#[tokio::test]
async fn no_spelling_reaches_a_denied_path() {
    let app = app_that_denies_admin();
    for target in SPELLINGS_OF_ADMIN {
        for &format in WITH_HEADS {
            format.send(&app, &[(target, &[])]).await[0].assert_rejected(403, "not in a batch");
        }
    }
}

#[tokio::test]
async fn no_odata_reference_reaches_a_denied_path() {
    let app = app_that_denies_admin();
    for target in SPELLINGS_OF_ADMIN {
        for format in enabled([Format::ODataJson, Format::ODataMultipart]) {
            let calls = [
                ("/parent", &[("X-To", target)][..]),
                ("$1", &[]),
                ("$1/../admin", &[]),
            ];
            for slot in &format.send(&app, &calls).await[1..] {
                slot.assert_rejected(403, "not in a batch");
            }
        }
    }
}

#[tokio::test]
async fn no_json_reference_reaches_a_denied_path() {
    let app = app_that_denies_admin();
    for target in SPELLINGS_OF_ADMIN {
        // A JSON value is one path segment, so only the plain name gets as far as the check.
        let parent = json!({"name": "p", "relative_url": "parent", "headers": {"X-To": target}});
        let response = send(
            &app,
            json_batch(json!([parent, {"relative_url": "{result=p:$}"}])),
        )
        .await;
        assert_eq!(
            response.codes()[1],
            if target == "admin" { 403 } else { 404 },
            "{target:?}"
        );
    }
}
