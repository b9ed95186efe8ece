//! Dependencies and references in the JSON format.

use serde_json::{Value, json};
use tower_http_batch::BatchLayer;

use crate::support::*;

/// Sends a child call that comes before its parent, which responds with `parent`.
async fn child(parent: &str, child: Value) -> TestResponse {
    let parent = json!({"name": "p", "relative_url": "mirror", "body": parent, "content-type": "application/json"});
    send(&app(BatchLayer::new()), json_batch(json!([child, parent]))).await
}

#[tokio::test]
async fn paths_select_values_with_their_digits_intact() {
    let parent = r#"{"id":0,"no":false,"e":"","big":12345678901234567890123,"a b":1.10,"data":[{"id":1},{"id":"x"},{"id":3}]}"#;
    for (reference, value) in [
        ("{result=p:$.id}", "0"),
        ("%7Bresult%3Dp%3A%24.no%7D", "false"),
        ("{result=p:$.e}", ""),
        ("{result=p:$.big}", "12345678901234567890123"),
        ("{result=p:$['a b']}", "1.10"),
        ("{result=p:$.data.*.id}", "1,x,3"),
        (
            "{result=p:$.data[1:].id}-{result=p:$.data[-1].id}-{result=p:$.data.0.id}",
            "x,3-3-1",
        ),
        ("{result=p:$.data[::-2].id}", "3,1"),
        ("{result=text}", "{result=text}"),
    ] {
        assert_eq!(
            child(parent, json!({"relative_url": format!("x/{reference}")}))
                .await
                .inner(0)["uri"],
            format!("/x/{value}"),
            "{reference:?}"
        );
    }
    for path in ["$.missing", "$..id", "$.data[?(@.id)]", "$.data[0,1]"] {
        assert_eq!(
            child(
                parent,
                json!({"relative_url": format!("x/{{result=p:{path}}}")})
            )
            .await
            .codes(),
            [400, 0],
            "{path:?}"
        );
    }
}

const REFERENCE: &str = "{result=p:$.v}";
const AWKWARD_VALUES: [&str; 6] = [
    "a&b=1",
    "../admin",
    "q\"\\",
    "a\r\nX-B: 1",
    "<#?%41 +",
    REFERENCE,
];

/// Returns a parent's response in which `REFERENCE` finds `value`.
fn parent_with(value: &str) -> String {
    // The brace is escaped, so that the parent does not refer to itself.
    json!({"v": value}).to_string().replace("{r", "\\u007br")
}

#[tokio::test]
async fn a_value_stays_one_value_in_a_path_a_query_and_a_form() {
    let call = json!({"relative_url": format!("x/{REFERENCE}?v={REFERENCE}"), "body": format!("v={REFERENCE}")});
    for value in AWKWARD_VALUES {
        let seen = child(&parent_with(value), call.clone()).await.inner(0);

        let (path, query) = seen["uri"].as_str().unwrap().split_once('?').unwrap();
        for form in [
            &format!("v={}", &path[3..]),
            query,
            seen["body"].as_str().unwrap(),
        ] {
            assert!(!form.contains('/'), "{value:?}, {form:?}");
            assert_eq!(
                form_urlencoded::parse(form.as_bytes()).collect::<Vec<_>>(),
                [("v".into(), value.into())],
                "{value:?}, {form:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_value_stays_one_value_in_a_json_body() {
    for value in AWKWARD_VALUES {
        for body in [
            json!({"v": REFERENCE}),
            json!(format!(r#"{{"v":{REFERENCE}}}"#)),
        ] {
            let call =
                json!({"relative_url": "mirror", "body": body, "content-type": "application/json"});

            let seen = child(&parent_with(value), call).await.inner(0);

            assert_eq!(seen, json!({"v": value}), "{body}");
        }
    }
}

#[tokio::test]
async fn a_value_stays_one_value_in_a_header() {
    for value in AWKWARD_VALUES {
        let call = json!({"relative_url": "a", "headers": {"X-A": REFERENCE}});

        let response = child(&parent_with(value), call).await;

        match value.contains('\n') {
            true => assert_eq!(response.codes()[0], 400, "{value}"),
            false => assert_eq!(response.inner(0)["headers"]["x-a"], value, "{value:?}"),
        }
    }
}

#[tokio::test]
async fn a_value_that_cannot_be_escaped_is_rejected() {
    for (value, call) in [
        (
            "..",
            json!({"relative_url": format!("x/{REFERENCE}/admin")}),
        ),
        (
            ".",
            json!({"relative_url": format!("x/.{REFERENCE}/admin")}),
        ),
        (
            "a; admin=1",
            json!({"relative_url": "a", "headers": {"Cookie": format!("id={REFERENCE}")}}),
        ),
    ] {
        let response = child(&parent_with(value), call).await;

        assert_eq!(response.codes()[0], 400, "{value}");
    }
}

#[tokio::test]
async fn null_marks_omitted_parents_and_children_of_failed_ones() {
    let calls = json!([
        {"name": "ok", "relative_url": "a"},
        {"name": "shown", "relative_url": "a", "depends_on": "ok", "omit_response_on_success": false},
        {"name": "bad", "relative_url": "status/404", "depends_on": "shown"},
        {"name": "child", "relative_url": "a", "depends_on": ["ok", "bad"]},
        {"name": "leaf", "relative_url": "a", "depends_on": "child"},
    ]);
    let (app, ran) = counted(BatchLayer::new());
    assert_eq!(
        (send(&app, json_batch(calls)).await.codes(), ran.get()),
        (vec![0, 200, 404, 0, 0], 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_starts_when_its_own_parents_end() {
    let calls = json!([{"relative_url": "sleep/10"}, {"name": "p", "relative_url": "sleep/1"}, {"relative_url": "sleep/10", "depends_on": "p"}]);
    let start = tokio::time::Instant::now();
    send(&app(BatchLayer::new()), json_batch(calls)).await;
    assert_eq!(start.elapsed(), secs(11));
}

#[tokio::test]
async fn a_chain_of_a_thousand_runs_from_its_far_end() {
    let link = |n: usize| {
        let value = if n == 999 {
            "end".into()
        } else {
            format!("{{result={}:$[0]}}", n + 1)
        };
        json!({"name": n, "relative_url": "mirror", "body": [value]})
    };
    for (case, layer) in [
        ("default", BatchLayer::new()),
        ("one call at a time", BatchLayer::new().concurrency(1)),
        ("streamed", BatchLayer::new().stream_answers(1)),
    ] {
        assert_eq!(
            send(&app(layer), json_batch((0..1000).map(link).collect()))
                .await
                .inner(0),
            json!(["end"]),
            "{case}"
        );
    }
}

#[tokio::test]
async fn doubling_responses_are_rejected_at_the_limit() {
    let link = |n: usize| {
        let value = if n == 0 {
            "xx".into()
        } else {
            format!("{{result={}:$[0]}}", n - 1).repeat(2)
        };
        json!({"name": n, "relative_url": "mirror", "body": [value]})
    };
    let (app, ran) = counted(BatchLayer::new().max_request_bytes(1 << 20));
    let response = send(&app, json_batch((0..30).map(link).collect())).await;
    assert_eq!((response.codes()[18], ran.get()), (413, 18));
    assert!(response.text().contains("limit of 1048576 bytes"));
}

#[tokio::test]
async fn long_responses_give_the_same_values_as_a_tree_would() {
    let item = |n: usize| json!({"id": n, "text": "\"]},".repeat(n % 300), "deep": [[{"n": n}]]});
    let by_name = Value::from_iter((0..500).map(|n| (format!("k\"{n}"), item(n))));
    let parent = json!({"list": Vec::from_iter((0..500).map(item)), "map": by_name});
    for written in [parent.to_string(), format!("{parent:#}")] {
        for (path, wanted) in [
            ("$.list[0].id", "0".to_owned()),
            ("$.list[499].deep[0][0].n", "499".into()),
            ("$.list[-17].id", "483".into()),
            ("$.list[15:34:6].id", "15,21,27,33".into()),
            ("$.list[300::-100].deep.*.*.n", "300,200,100,0".into()),
            ("$.map['k\"299'].id", "299".into()),
            (
                "$.list.*.id",
                Vec::from_iter((0..500).map(|n| n.to_string())).join(","),
            ),
        ] {
            let call = json!({"relative_url": "a", "content-type": "text/plain", "body": format!("{{result=p:{path}}}")});
            assert_eq!(
                child(&written, call).await.inner(0)["body"],
                wanted,
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn a_reference_pays_only_for_what_it_writes() {
    use tower_http_batch::RouterExt;
    let ids = axum::Json(json!({"ids": Vec::from_iter(0..270_000)}));
    let app = routes()
        .route("/ids", axum::routing::get(ids))
        .with_batch(BatchLayer::new().max_request_bytes(1 << 20));
    let call = |path: &str| json!({"relative_url": "a", "body": format!("{{result=p:{path}}}")});
    let calls = json!([{"name": "p", "relative_url": "ids"}, call("$.ids[0]"), call("$.ids.*"), call("$.ids[-1]")]);
    let response = send(&app, json_batch(calls)).await;
    assert_eq!(
        (response.codes(), &response.inner(3)["body"]),
        (vec![0, 200, 413, 200], &json!("269999"))
    );
}

fn app_without_references() -> axum::Router {
    let format = tower_http_batch::format::Json::new().without_references();
    app(BatchLayer::empty().endpoint("/batch", format))
}

#[tokio::test]
async fn a_users_text_is_not_a_reference_if_no_call_has_a_name_or_references_are_off() {
    const TEXT: &str = "see {result=first:$.uri}";
    let note = json!({"method": "POST", "relative_url": format!("a?q={TEXT}"), "headers": {"x-a": TEXT}, "body": TEXT});
    let named = json!({"relative_url": "secret", "name": "first"});
    let plain = app_without_references();
    let usual = app(BatchLayer::new());
    for (case, app, calls) in [
        ("no call has a name", &usual, json!([note])),
        ("references are off", &plain, json!([note, named])),
    ] {
        let seen = send(app, json_batch(calls)).await.inner(0);
        assert_eq!(
            [&seen["body"], &seen["headers"]["x-a"]],
            [TEXT, TEXT],
            "{case}"
        );
        assert!(
            seen["uri"]
                .as_str()
                .unwrap()
                .ends_with("{result=first:$.uri}"),
            "{case}"
        );
    }
}

#[tokio::test]
async fn a_reference_in_a_path_needs_its_name_unless_references_are_off() {
    let in_path = || json_batch(json!([{"relative_url": "items/{result=first:$.id}"}]));

    let usual = send(&app(BatchLayer::new()), in_path()).await;
    let plain = send(&app_without_references(), in_path()).await;

    usual.assert_rejected(400, "no call's `name`");
    assert_eq!(plain.codes(), [200]);
}

#[tokio::test]
async fn a_base64_body_holds_no_reference() {
    let named = json!({"relative_url": "secret", "name": "first"});
    let usual = app(BatchLayer::new());
    // `{result=first:$.uri}`, as bytes.
    let bytes = json!({"method": "PUT", "relative_url": "a?{result=first:$.method}", "body": "e3Jlc3VsdD1maXJzdDokLnVyaX0=", "body_encoding": "base64"});
    let seen = send(&usual, json_batch(json!([bytes, named])))
        .await
        .inner(0);
    assert_eq!(
        [&seen["uri"], &seen["body"]],
        ["/a?GET", "{result=first:$.uri}"]
    );
}
