//! The spellings of links in a body, and which call a failure is blamed on.

use axum::Router;
use axum::routing::any;
use serde_json::{Value, json};
use tower_http_batch::RouterExt;

use crate::support::formats::{Format, every_format};
use crate::support::*;

async fn send_json(requests: Value) -> Vec<TestResponse> {
    let created = any(([("location", "/items/7")], ""));
    let app: Router = routes().route("/new", created).with_batch(every_format());
    let body = json!({"requests": requests})
        .to_string()
        .replace("ESCAPED", "\\u0040");
    Format::ODataJson.slots(&send(&app, Format::ODataJson.post(body)).await)
}

/// Sends a call to `parent`, and then one that mirrors `body`.
async fn linked(parent: &str, media: &str, body: Value) -> TestResponse {
    let child = json!({"id": "2", "method": "POST", "url": "mirror", "headers": {"content-type": media}, "body": body});
    send_json(json!([{"id": "1", "method": "POST", "url": parent}, child]))
        .await
        .remove(1)
}

const KEYS: [&str; 3] = ["@id", "Owner@bind", "ESCAPEDodata.id"];

#[tokio::test]
async fn a_short_link_becomes_the_parents_location() {
    for key in KEYS {
        let slot = linked("new", "application/json", json!({key: "$1"})).await;

        assert_eq!(
            slot.json()[key.replace("ESCAPED", "@")],
            "/items/7",
            "{key}"
        );
    }
}

#[tokio::test]
async fn a_call_with_a_short_link_does_not_run_after_its_parent_has_failed() {
    for key in KEYS {
        assert_eq!(
            linked("status/409", "application/json", json!({key: "$1"}))
                .await
                .status,
            424,
            "{key}"
        );
    }
}

#[tokio::test]
async fn a_link_in_xml_is_rejected() {
    for xml in [
        "<uri>$1</uri>",
        "<d:uri xmlns:d='urn:d'>\n <![CDATA[$1]]>\n</d:uri>",
        "<entry><link rel='a' href='$1/Owner'/></entry>",
        r#"<m:ref xmlns:m="urn:m" id="$1"/>"#,
    ] {
        linked("new", "text/xml", json!(xml))
            .await
            .assert_rejected(400, "XML links are not resolved");
    }
}

#[tokio::test]
async fn other_text_in_xml_stays_text() {
    for xml in ["<price>$1</price>", "<uri>$9</uri>"] {
        assert_eq!(
            linked("new", "text/xml", json!(xml)).await.text(),
            xml,
            "{xml:?}"
        );
    }
}

#[tokio::test]
async fn a_call_that_depends_on_a_group_is_told_which_call_failed() {
    let slots = send_json(json!([
        {"id": "a", "method": "POST", "url": "new", "atomicityGroup": "g"},
        {"id": "b", "method": "POST", "url": "status/409", "atomicityGroup": "g"},
        {"id": "c", "method": "GET", "url": "new", "dependsOn": ["g"]},
    ]))
    .await;

    slots[2].assert_rejected(424, "it depends on call 2, which failed");
}
