//! Fields and formats of other batch servers are named in an error, and never lost silently.

use serde_json::{Value, json};
use tower_http_batch::BatchLayer;

use crate::support::formats::{Format, enabled, every_format, json_formats};
use crate::support::*;

/// Returns a batch of one DELETE. `of_call` are more fields of the call, and `of_batch` are fields
/// beside the array.
fn delete(format: Format, of_call: &Value, of_batch: &Value) -> axum::extract::Request {
    let (list, url) = if format.is_odata() {
        ("requests", "url")
    } else {
        ("batch", "relative_url")
    };
    let mut call = json!({"method": "DELETE", url: "/notes"});
    let fields = |json: &Value| json.as_object().unwrap().clone();
    call.as_object_mut().unwrap().extend(fields(of_call));
    let mut batch = fields(of_batch);
    batch.insert(list.into(), json!([call]));
    format.post(Value::from(batch).to_string())
}

#[tokio::test]
async fn another_servers_name_for_a_calls_field_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    for format in json_formats() {
        for (field, right) in [
            ("data", "`body`"),
            ("Payload", "`body`"),
            ("json", "`body`"),
            ("header", "`headers`"),
            ("params", "`body`"),
            ("query", "URL"),
            ("transaction", "`atomic"),
        ] {
            let request = delete(format, &json!({field: {"id": "7"}}), &json!({}));

            let response = send(&app, request).await;

            response.assert_rejected(400, &format!("call 1: `{}`", field.to_lowercase()));
            response.assert_rejected(400, right);
        }
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn another_servers_name_beside_the_calls_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    for format in json_formats() {
        for (fields, cause) in [
            (json!({"transaction": true}), "`transaction` is not"),
            (json!({"all_or_none": "true"}), "use `atomic`"),
            (json!({"headers": {"X-A": "1"}}), "`headers` is not"),
            (json!({"defaults": {"method": "PUT"}}), "`defaults` is not"),
        ] {
            let response = send(&app, delete(format, &json!({}), &fields)).await;

            response.assert_rejected(400, cause);
        }
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_form_field_that_asks_for_a_transaction_rejects_the_batch() {
    let calls = r#"[{"relative_url":"a"}]"#;
    let field = |name, value| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let form_data = field("transaction", "1") + &field("batch", calls) + "--b--";
    for request in [
        post("/batch", FORM, format!("transaction=true&batch={calls}")),
        post("/batch", "multipart/form-data; boundary=b", form_data),
    ] {
        let response = send(&app(BatchLayer::new()), request).await;

        response.assert_rejected(400, "use `atomic`");
    }
}

#[tokio::test]
async fn such_a_name_is_ignored_if_nothing_is_lost() {
    for format in json_formats() {
        for (case, of_call, of_batch) in [
            (
                "empty values",
                json!({"data": {}, "params": [], "header": "", "payload": null}),
                json!({"transaction": false, "defaults": {}}),
            ),
            (
                "the right fields are there too",
                json!({"data": 1, "params": 1, "body": {}, "header": 1, "headers": {}}),
                json!({"transaction": true, "atomic": false}),
            ),
            (
                "a client's own fields",
                json!({"retries": 3}),
                json!({"client": "app"}),
            ),
        ] {
            let request = delete(format, &of_call, &of_batch);

            let slots = format.slots(&send(&app(every_format()), request).await);

            assert_eq!(statuses(slots), [200], "{format:?}: {case}");
        }
    }
}

#[tokio::test]
async fn params_are_ignored_only_if_the_url_has_them_too() {
    for format in json_formats() {
        for (url, status) in [("/notes?id=7&v=2", 200), ("/notes?v=2", 400)] {
            let call =
                json!({"method": "DELETE", "url": url, "relative_url": url, "params": {"id": 7}});

            let response = send(&app(every_format()), format.post(json!([call]).to_string())).await;

            assert_eq!(response.status, status, "{format:?} {url}");
        }
    }
}

#[tokio::test]
async fn a_url_may_be_a_number() {
    for format in json_formats() {
        let call = json!({"method": "GET", "url": 12, "relative_url": 12});
        let request = format.post(json!([call]).to_string());

        let slots = format.slots(&send(&app(every_format()), request).await);

        assert_eq!(slots[0].json()["uri"], "/12", "{format:?}");
    }
}

#[tokio::test]
async fn a_batch_in_a_format_that_the_endpoint_lacks_is_named() {
    let odata = json!({"requests": [{"id": "a", "method": "GET", "url": "/a"}]});
    let response = send(&app(every_format()), Format::Json.post(odata.to_string())).await;
    response.assert_rejected(
        400,
        "OData and Microsoft Graph, which this endpoint does not",
    );

    for format in enabled([Format::ODataJson]) {
        let facebook = json!({"batch": [{"relative_url": "a"}]});
        let response = send(&app(every_format()), format.post(facebook.to_string())).await;
        response.assert_rejected(400, "Facebook, which this endpoint does not");
    }
}

#[tokio::test]
async fn a_body_with_the_wrong_content_type_is_named() {
    let app = app(every_format());
    let parts = multipart_body(["GET /a"]);
    for (media, body) in [
        (FORM, parts.clone()),
        (FORM, parts.replace("\r\n", "")),
        ("application/json", parts.clone()),
        ("multipart/form-data; boundary=b", parts),
    ] {
        let response = send(&app, post("/batch", media, body)).await;

        response.assert_rejected(400, "needs the Content-Type `multipart/mixed");
    }

    let response = send(&app, post("/batch", MIXED, r#"[{"relative_url":"a"}]"#)).await;
    response.assert_rejected(400, "needs the Content-Type `application/json`");
}
