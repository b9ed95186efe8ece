//! The JSON format of Facebook and lemric.

use axum::extract::Multipart;
use base64::prelude::*;
use serde_json::json;
use tower_http_batch::format::Json;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

const JSON: &str = "application/json";
const FORM_DATA: &str = "multipart/form-data; boundary=b";
const CALLS: &str = r#"[{"relative_url":"a?x=é&y=2"}]"#;

fn form_data(fields: &[(&str, &[u8])]) -> Vec<u8> {
    let part = |(head, value): &(&str, &[u8])| {
        [
            format!("--b\r\nContent-Disposition: form-data; name={head}\r\n\r\n").as_bytes(),
            value,
            b"\r\n",
        ]
        .concat()
    };
    fields.iter().flat_map(part).chain(*b"--b--\r\n").collect()
}

#[tokio::test]
async fn every_encoding_gives_the_same_batch() {
    let encoded: String = form_urlencoded::byte_serialize(CALLS.as_bytes()).collect();
    for (case, request) in [
        (
            "JSON list",
            post("/batch?access_token=t&include_headers=false", JSON, CALLS),
        ),
        (
            "JSON list labelled as a form",
            post("/batch?access_token=t&include_headers=0", FORM, CALLS),
        ),
        (
            "JSON object",
            post(
                "/batch",
                JSON,
                format!(r#"{{"batch":{CALLS},"include_headers":false,"access_token":"t"}}"#),
            ),
        ),
        (
            "fields after a list, with trailing commas",
            post(
                "/batch",
                JSON,
                r#"[{"relative_url":"a?x=é&y=2",} , ], "include_headers": false, "access_token": "t","#,
            ),
        ),
        (
            "form",
            post(
                "/batch",
                FORM,
                format!("access_token=t&batch={encoded}&include_headers=False"),
            ),
        ),
        (
            "query",
            post(
                &format!("/batch?batch={encoded}&access_token=t&include_headers=false"),
                "",
                "",
            ),
        ),
        (
            "form data",
            post(
                "/batch",
                FORM_DATA,
                form_data(&[
                    ("batch", CALLS.as_bytes()),
                    ("access_token", b"t"),
                    ("include_headers", b"false"),
                ]),
            ),
        ),
    ] {
        let response = send(&app(BatchLayer::new()), request).await;
        assert_eq!(
            response.inner(0)["uri"],
            "/a?x=é&y=2&access_token=t",
            "{case}"
        );
        assert!(response.json()[0]["headers"].is_null(), "{case}");
    }
}

#[tokio::test]
async fn files_are_read_as_editors_save_them() {
    let marked = format!("\u{feff}{CALLS}\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let app = app(BatchLayer::new());
    for (case, file) in [
        ("UTF-8 with a mark", marked.clone().into_bytes()),
        (
            "little-endian UTF-16 with a mark",
            utf16(&marked, u16::to_le_bytes),
        ),
        (
            "big-endian UTF-16 with a mark",
            utf16(&marked, u16::to_be_bytes),
        ),
        (
            "little-endian UTF-16 without a mark",
            utf16(CALLS, u16::to_le_bytes),
        ),
    ] {
        assert_eq!(
            send(&app, post("/batch", JSON, file)).await.inner(0)["uri"],
            "/a?x=é&y=2",
            "{case}"
        );
    }
    send(
        &app,
        post("/batch", JSON, &b"[\n{\"relative_url\":\"\xE9\"}]"[..]),
    )
    .await
    .assert_rejected(400, "not UTF-8 at line 2 column 18");
}

#[tokio::test]
async fn bodies_and_headers_come_in_every_shape() {
    let calls = r#"[
        {"method":"post","relative_url":"a","body":"a=1,]","headers":[{"name":"X-A","value":"1"}],},
        {"method":"DELETE","relative_url":"a","body":{"n":12345678901234567890123,"f":1.10},"headers":["X-A: 1"]},
        {"method":"PUT","relative_url":"a","body":"x","content-type":"text/csv","headers":{"X-A":1}},
        {"relative_url":"a","headers":{"X-A":"1\r\nX-B: 2"}}, {"method":"G T","relative_url":"a"}, {"relative_url":"status/403"}]"#;
    let response = send(&app(BatchLayer::new()), post("/batch", JSON, calls)).await;
    assert_eq!(response.codes(), [200, 200, 200, 400, 400, 403]);
    let expected = [
        ["POST", FORM, "a=1,]"],
        ["DELETE", JSON, r#"{"n":12345678901234567890123,"f":1.10}"#],
        ["PUT", "text/csv", "x"],
    ];
    for (slot, expected) in expected.into_iter().enumerate() {
        let seen = response.inner(slot);
        assert_eq!(
            [
                &seen["method"],
                &seen["headers"]["content-type"],
                &seen["body"]
            ],
            expected,
            "slot {slot:?}"
        );
        assert_eq!(seen["headers"]["x-a"], "1", "slot {slot:?}");
    }
    assert_eq!(
        response.json()[0]["headers"][0],
        json!({"name": "Content-Type", "value": JSON})
    );
}

#[tokio::test]
async fn bad_input_names_its_place_and_nothing_runs() {
    let (app, calls) = counted(BatchLayer::new());
    for (second, cause) in [
        ("{}", "call 2: `relative_url` is missing"),
        ("7", "call 2 to be an object"),
        ("\n{\"relative_url\" \"a\"}", "line 2 column 17"),
        (r#"{"relative_url":"a","method":1}"#, "call 2: `method`"),
        (r#"{"relative_url":"a","body":1}"#, "call 2: `body`"),
        (r#"{"relative_url":"a","headers":[1]}"#, "call 2: `headers`"),
        (
            r#"{"relative_url":"a","attached_files":"f"}"#,
            "call 2: `attached_files` names `f`",
        ),
        (r#"{"relative_url":"a","name":"p"}"#, "is also call 1's"),
        (
            r#"{"relative_url":"a","depends_on":"q"}"#,
            "call 2: `depends_on` names `q`",
        ),
        (
            r#"{"relative_url":"{result=q:$.a}"}"#,
            "call 2: a reference names `q`",
        ),
        (
            r#"{"relative_url":"a","name":"q","depends_on":"r"},{"relative_url":"a","name":"r","depends_on":["p","q"]}"#,
            "cycle",
        ),
    ] {
        send(
            &app,
            post(
                "/batch",
                JSON,
                format!(r#"[{{"name":"p","relative_url":"a"}},{second}]"#),
            ),
        )
        .await
        .assert_rejected(400, cause);
    }
    assert_eq!(calls.get(), 0);
}

#[tokio::test]
async fn a_bad_envelope_names_its_cause_and_nothing_runs() {
    let (app, calls) = counted(BatchLayer::new());
    for (request, cause) in [
        (
            post("/batch", FORM, format!("batch={CALLS}")),
            "form-encode",
        ),
        (
            post("/batch?include_headers=no", JSON, CALLS),
            "include_headers",
        ),
        (post("/batch", JSON, "{}"), "no batch"),
    ] {
        send(&app, request).await.assert_rejected(400, cause);
    }
    assert_eq!(calls.get(), 0);
}

#[tokio::test]
async fn no_byte_of_a_response_is_lost() {
    const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\xff";
    let html = "<p a=\"\\\">\u{1}\n☃</p>";
    let app = routes()
        .route("/png", axum::routing::get(async || PNG))
        .with_batch(BatchLayer::new());
    let calls = json!([{"relative_url": "png"}, {"relative_url": "mirror", "body": html}, {"relative_url": "status/204"}]);
    let slots = send(&app, json_batch(calls)).await.json();
    assert_eq!(
        BASE64_STANDARD
            .decode(slots[0]["body"].as_str().unwrap())
            .unwrap(),
        PNG
    );
    assert_eq!(
        [
            &slots[0]["body_encoding"],
            &slots[1]["body"],
            &slots[2]["body"]
        ],
        ["base64", html, ""]
    );
}

#[tokio::test]
async fn the_top_level_token_is_a_fallback_and_can_be_required() {
    let app = app(BatchLayer::new().endpoint("/batch", Json::new().require_access_token()));
    let calls = json!([{"relative_url": "a"}, {"relative_url": "a?access_token=own"}, {"relative_url": "a", "body": "access_token=own"}]);
    let response = send(
        &app,
        json_batch(json!({"batch": calls, "access_token": "a&b"})),
    )
    .await;
    assert_eq!(
        [0, 1, 2].map(|slot| response.inner(slot)["uri"].clone()),
        ["/a?access_token=a%26b", "/a?access_token=own", "/a"]
    );
    send(&app, json_batch(calls))
        .await
        .assert_rejected(400, "access_token");
}

/// Returns a batch of two calls to `/up` that share the file `f`.
fn batch_with_uploads() -> bytes::Bytes {
    let calls = br#"[{"method":"POST","relative_url":"up","body":"m=My cat&a%22%0D%0A=1","attached_files":"f, g"},{"method":"POST","relative_url":"up","body":{"n":1},"attached_files":"f"},]"#;
    bytes::Bytes::from(form_data(&[
        ("batch", calls),
        (
            "f; filename=\"c.gif\"\r\nContent-Type: image/gif",
            b"GIF\0\xff\r",
        ),
        ("g; filename=e", b""),
    ]))
}

#[tokio::test]
async fn attached_files_arrive_unchanged() {
    let upload = async |mut form: Multipart| {
        let mut fields = Vec::new();
        while let Some(f) = form.next_field().await.unwrap() {
            fields.push(json!([
                f.name(),
                f.file_name(),
                f.content_type(),
                f.bytes().await.unwrap().escape_ascii().to_string()
            ]));
        }
        axum::Json(fields)
    };
    let app = routes()
        .route("/up", axum::routing::post(upload))
        .with_batch(BatchLayer::new());

    let response = send(&app, post("/batch", FORM_DATA, batch_with_uploads())).await;

    let gif = json!(["f", "c.gif", "image/gif", "GIF\\x00\\xff\\r"]);
    assert_eq!(
        response.inner(0),
        json!([
            ["m", null, null, "My cat"],
            ["a%22%0D%0A", null, null, "1"],
            gif,
            ["g", "e", null, ""]
        ])
    );
    assert_eq!(response.inner(1), json!([["n", null, null, "1"], gif]));
}

#[tokio::test]
async fn attached_files_are_not_copied() {
    let envelope = batch_with_uploads();
    let (buffer, shared) = (envelope.clone(), Counter::default());
    let count = shared.clone();
    let layer = BatchLayer::new().check_call(move |call| {
        let mut body = call.body().clone();
        while let Some(Ok(frame)) =
            futures_executor::block_on(http_body_util::BodyExt::frame(&mut body))
        {
            if buffer
                .as_ptr_range()
                .contains(&frame.data_ref().unwrap().as_ptr())
            {
                count.add();
            }
        }
        Ok(())
    });

    send(&app(layer), post("/batch", FORM_DATA, envelope)).await;

    assert_eq!(shared.get(), 2);
}

#[tokio::test]
async fn the_lemric_preset_inlines_json_and_leaves_headers_out() {
    let app = app(BatchLayer::new().endpoint("/batch", Json::lemric()));
    let calls = json!([{"relative_url": "mirror", "body": {"a": 1}}, {"relative_url": "mirror", "body": "{", "content-type": JSON}]);
    assert_eq!(
        send(&app, json_batch(calls.clone())).await.json(),
        json!([{"code": 200, "body": {"a": 1}}, {"code": 200, "body": "{"}])
    );
    let response = send(
        &app,
        json_batch(json!({"batch": calls, "include_headers": true})),
    )
    .await;
    assert_eq!(response.json()[0]["headers"]["Content-Type"], JSON);
}
