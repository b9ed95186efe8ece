//! JSON batches as people and other servers' clients write them.

use axum::Router;
use serde_json::{Value, json};
use tower_http_batch::BatchLayer;
use tower_http_batch::RouterExt;
use tower_http_batch::format::Json;

use crate::support::formats::*;
use crate::support::*;

/// Returns a batch of one POST to `/a` with these further fields.
fn one(format: Format, fields: &str) -> String {
    match format {
        Format::Json => format!(r#"[{{"method":"POST","relative_url":"a",{fields}}}]"#),
        _ => format!(r#"{{"requests":[{{"method":"POST","url":"a",{fields}}}]}}"#),
    }
}

async fn seen_in(format: Format, fields: &str) -> Value {
    let response = send(&app(every_format()), format.post(one(format, fields))).await;
    format.slots(&response)[0].json()
}

#[tokio::test]
async fn field_names_match_in_any_spelling() {
    let calls = json!({"BATCH": [
        {"Name": "p", "RelativeUrl": "status/500"},
        {"Method": "DELETE", "relative-url": "a", "DependsOn": "p"},
        {"METHOD": "put", "Relative_URL": "a", "Body": "x", "contentType": "a/b", "Headers": [{"Name": "X-A", "Value": "1"}]},
    ], "includeHeaders": false, "AccessToken": "t"});
    let response = send(&app(BatchLayer::new()), json_batch(calls)).await;
    let seen = response.inner(2);
    assert_eq!(
        (response.codes(), response.json()[2].get("headers")),
        (vec![500, 0, 200], None)
    );
    assert_eq!(
        [
            &seen["method"],
            &seen["uri"],
            &seen["body"],
            &seen["headers"]["content-type"],
            &seen["headers"]["x-a"]
        ],
        ["PUT", "/a?access_token=t", "x", "a/b", "1"]
    );
}

#[tokio::test]
async fn two_spellings_of_one_field_reject_the_batch() {
    let (app, ran) = counted(every_format());
    for format in json_formats() {
        for (fields, cause) in [
            (r#""Method":"GET""#, "`method` twice"),
            (r#""depends_on":[],"dependsOn":[]"#, "twice"),
            (
                r#""headers":[{"name":"a","value":"1","Value":"2"}]"#,
                "`headers` must be",
            ),
        ] {
            send(&app, format.post(one(format, fields)))
                .await
                .assert_rejected(400, cause);
        }
    }
    for top in [
        json!({"batch": [], "Batch": []}),
        json!({"access_token": "a", "accessToken": "b"}),
    ] {
        send(&app, json_batch(top))
            .await
            .assert_rejected(400, "given twice");
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_header_may_be_null_or_an_array() {
    for format in json_formats() {
        let seen = seen_in(
            format,
            r#""headers":{"X-A":null,"X-B":["1",2,null],"X-C":true}"#,
        )
        .await;
        let headers = &seen["headers"];
        assert_eq!(
            [&headers["x-a"], &headers["x-b"], &headers["x-c"]],
            [&Value::Null, &json!("1|2"), &json!("true")],
            "{format:?}"
        );
        let nested = format.post(one(format, r#""headers":{"X-A":{}}"#));
        send(&app(every_format()), nested)
            .await
            .assert_rejected(400, "a value for `X-A` that is not text");
    }
}

#[tokio::test]
async fn a_declared_charset_is_read_in_every_kind_of_envelope() {
    let latin1 = |text: &str| Vec::from_iter(text.chars().map(|c| c as u8));
    let fields = r#""headers":{"Content-Type":"text/plain"},"body":"Café""#;
    let app = app(every_format());
    let form = format!("batch={}", one(Format::Json, fields).replace('é', "%E9"));
    let part = |own: &str| {
        format!(
            "--b\nContent-Disposition: form-data; name=batch{own}\n\n{}\n--b--",
            one(Format::Json, fields)
        )
    };
    let carriers = [
        (
            Format::Json,
            "application/x-www-form-urlencoded; charset=latin1",
            form,
        ),
        (
            Format::Json,
            "multipart/form-data; boundary=b; charset=windows-1252",
            part(""),
        ),
        (
            Format::Json,
            "multipart/form-data; boundary=b",
            part("\nContent-Type: text/plain; charset=latin1"),
        ),
    ];
    let bodies = json_formats().map(|format| {
        (
            format,
            "application/json; Charset=\"ISO-8859-1\"",
            one(format, fields),
        )
    });
    for (format, media, body) in bodies.chain(carriers) {
        let response = send(&app, post(format.path(), media, latin1(&body))).await;
        assert_eq!(format.slots(&response)[0].json()["body"], "Café", "{media}");
    }
}

#[tokio::test]
async fn an_unknown_charset_is_rejected() {
    let body = one(Format::Json, r#""body":"Café""#);
    let request = post("/batch", "application/json; charset=x-none", body);

    let response = send(&app(every_format()), request).await;

    response.assert_rejected(415, "`x-none`");
}

#[tokio::test]
async fn a_calls_text_and_its_charset_agree() {
    for format in json_formats() {
        for (media, body, label) in [
            (
                "text/plain; charset=iso-8859-1; a=b",
                "Café",
                "text/plain; a=b; charset=utf-8",
            ),
            (
                "text/plain; charset=iso-8859-1",
                "Cafe",
                "text/plain; charset=iso-8859-1",
            ),
            (
                "text/plain; charset=utf-16",
                "Cafe",
                "text/plain; charset=utf-8",
            ),
        ] {
            let seen = seen_in(
                format,
                &format!(r#""headers":{{"Content-Type":"{media}"}},"body":"{body}""#),
            )
            .await;
            assert_eq!(
                [&seen["body"], &seen["headers"]["content-type"]],
                [body, label],
                "{format:?}, {media:?}"
            );
        }
    }
    let form = json!([{"relative_url": "mirror", "content-type": format!("{FORM}; charset=latin1"), "body": "a=é&b=%E9"}]);
    let response = send(&app(BatchLayer::new()), json_batch(form)).await;
    assert_eq!(response.json()[0]["body"], "YT3pJmI9JUU5");
}

#[tokio::test]
async fn lemrics_requests_are_read_as_its_code_reads_them() {
    let app = app(BatchLayer::empty().endpoint("/batch", Json::lemric()));
    let calls = json!([
        {"relative_url": "a", "authorization": "Bearer call", "body": "{\"n\": 1}"},
        {"relative_url": "a", "body": "n=1"},
    ]);
    for media in ["application/json", "text/json", ""] {
        let request = with(
            post("/batch", media, calls.to_string()),
            &[("authorization", "Bearer envelope")],
        );
        let slots = send(&app, request).await.json();
        let header = |slot: usize, name: &str| slots[slot]["body"]["headers"][name].clone();
        assert_eq!(
            [header(0, "authorization"), header(0, "content-type")],
            ["Bearer call", "application/json"],
            "{media:?}"
        );
        assert_eq!(
            [header(1, "authorization"), header(1, "content-type")],
            ["Bearer envelope", FORM],
            "{media:?}"
        );
    }
}

#[tokio::test]
async fn a_facebook_url_may_start_with_its_version() {
    let app = app(BatchLayer::new()
        .endpoint("/v26.0/", Json::new())
        .endpoint("/rooted", Json::new().root("v26.0")));
    let calls =
        json!(["me", "v26.0/me", "v25.0/me", "v26/me"].map(|url| json!({"relative_url": url})));
    for path in ["/v26.0/", "/rooted"] {
        let response = send(&app, post(path, "application/json", calls.to_string())).await;
        let uris = [0, 1, 2, 3].map(|slot| response.inner(slot)["uri"].clone());
        assert_eq!(
            uris,
            ["/v26.0/me", "/v26.0/me", "/v25.0/me", "/v26.0/v26/me"],
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn a_proof_goes_where_its_token_goes() {
    const TOP: &str = "access_token=t&appsecret_proof=p";
    let calls = r#"batch=[{"relative_url":"a"},{"relative_url":"a?access_token=own"},{"relative_url":"a","body":"access_token=own"}]"#;
    for (uri, form) in [
        ("/batch".to_owned(), format!("{calls}&{TOP}")),
        (format!("/batch?{TOP}"), calls.to_owned()),
    ] {
        let response = send(&app(BatchLayer::new()), post(&uri, FORM, form)).await;
        let uris = [0, 1, 2].map(|slot| response.inner(slot)["uri"].clone());
        assert_eq!(
            uris,
            [&format!("/a?{TOP}"), "/a?access_token=own", "/a"],
            "{uri:?}"
        );
    }
}

#[tokio::test]
async fn a_form_that_an_editor_has_saved_makes_the_same_calls() {
    const FORM: &str = "application/x-www-form-urlencoded";
    let app = Router::new()
        .fallback(async |uri: http::Uri, body: String| format!("{uri} {body}"))
        .with_batch(every_format());
    let json = ("/batch", r#"batch=[{"relative_url":"a"}]&access_token=t"#);
    let query = ("/query", "Action=A&A.1.x=1&A.2.x=2&Shared.y=3");
    for (path, form) in [json]
        .into_iter()
        .chain(cfg!(feature = "amazon").then_some(query))
    {
        let plain = send(&app, post(path, FORM, form)).await;
        assert_eq!(plain.status, 200, "{path:?}");
        for (case, saved) in [
            ("byte order mark", format!("\u{feff}{form}")),
            ("trailing line ends", format!("{form}\r\n\n")),
        ] {
            assert_eq!(
                send(&app, post(path, FORM, saved)).await.text(),
                plain.text(),
                "{path:?}, {case}"
            );
        }
    }
}

#[tokio::test]
async fn headers_may_be_pairs_and_a_body_may_say_how_it_is_encoded() {
    let app = app(every_format());
    for format in json_formats() {
        let send_call = async |headers: serde_json::Value, encoding: &str| {
            let call = json!({"method": "PUT", "url": "a", "relative_url": "a", "headers": headers, "body": "dGVh", "body_encoding": encoding});
            send(
                &app,
                format.post(json!({"batch": [call], "requests": [call]}).to_string()),
            )
            .await
        };
        let pairs = || json!([["Content-Type", "text/plain"], ["X-A", "1"], ["X-A", "2"]]);
        for (encoding, body) in [("Base64", "tea"), ("utf-8", "dGVh")] {
            let seen = format.slots(&send_call(pairs(), encoding).await)[0].json();
            assert_eq!(
                [&seen["body"], &seen["headers"]["x-a"]],
                [body, "1|2"],
                "{format:?}, {encoding:?}"
            );
        }
        send_call(pairs(), "hex")
            .await
            .assert_rejected(400, "must be `base64` or `text`");
        send_call(json!([["X-A"]]), "text")
            .await
            .assert_rejected(400, "or of pairs");
    }
}
