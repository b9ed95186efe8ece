//! Text stays text: whatever it holds, it changes no structure in any format.

use axum::Router;
use axum::extract::Multipart;
use axum::routing::any;
use http::HeaderMap;
use proptest::prelude::*;
use serde_json::json;
use tower_http_batch::{Refusal, RouterExt};

use crate::support::formats::*;
use crate::support::*;

/// Awkward text that a header line can hold.
const IN_LINE: &str = r#"([!-~]|é|"|\\|<|>|--b|--batchresponse_|x ;x){1,8}"#;

/// Returns the text of each element called `name`, in a document that must be well-formed.
fn texts(response: &TestResponse, name: &str) -> Vec<String> {
    let document = roxmltree::Document::parse(response.text()).unwrap();
    let found = document
        .descendants()
        .filter(|node| node.has_tag_name(name));
    found
        .map(|node| node.text().unwrap_or("").to_owned())
        .collect()
}

#[cfg(feature = "odata")]
#[test]
fn json_ids_and_group_names_come_back_as_they_were() {
    let app = app(every_format());
    for_all(AWKWARD, |text| {
        let group = format!("{text}.");
        let call = json!({"id": text, "atomicityGroup": group, "method": "get", "url": "a"});
        let request = Format::ODataJson.post(json!({"requests": [call]}).to_string());
        let slot = block_on(send(&app, request)).json()["responses"][0].take();
        assert_eq!(
            (&slot["id"], &slot["atomicityGroup"]),
            (&json!(text), &json!(group))
        );
    });
}

#[test]
fn a_multipart_id_stays_on_its_line_or_costs_its_slot() {
    let app = app(every_format());
    for_all((IN_LINE, "|\r|\r\r|\x00|\x0b|\x7f"), |(text, control)| {
        let id = format!("x{control}{text}");
        let body = format!("--b\r\nContent-ID: {id}\r\n\r\nGET /a\r\n--b\r\n\r\nGET /a\r\n--b--");
        for format in enabled([Format::Multipart, Format::ODataMultipart]) {
            let prefix = if format.is_odata() { "" } else { "response-" };
            let slots = block_on(send(&app, format.post(body.clone()))).parts();
            let slots = Vec::from_iter(slots.into_iter().map(|slot| (slot.status, slot.id)));
            let first = match control.is_empty() {
                true => (200, Some(format!("{prefix}{id}"))),
                false => (400, None),
            };
            assert_eq!(slots, [first, (200, None)], "{format:?}");
        }
    });
}

#[test]
fn header_values_go_to_the_handler_and_back_as_they_were() {
    let reflect = async |headers: HeaderMap| [("x-back", headers["x-a"].clone())];
    let app = Router::new().fallback(reflect).with_batch(every_format());
    for_all(IN_LINE, |value| {
        for &format in WITH_HEADS {
            let call = ("/a", &[("X-A", &*value)][..]);
            let slots = block_on(format.send(&app, &[call, call]));
            let values = Vec::from_iter(slots.iter().map(|slot| slot.headers["x-back"].as_bytes()));
            assert_eq!(values, [value.as_bytes(); 2], "{format:?}");
        }
    });
}

#[test]
fn error_messages_and_responses_come_back_as_they_were() {
    for_all(AWKWARD, |text| {
        let (text, in_xml) = (
            format!("x{text}"),
            format!("x{}", text.replace('\0', "\u{fffd}")),
        );
        let refusal = Refusal::forbidden(&*text).with_kind(text.clone());
        let (of_call, body) = (refusal.clone(), text.replace('\0', ""));
        let each = app(every_format().check_call(move |_| Err(of_call.clone())));
        let whole = app(every_format().check_batch(move |_| Err(refusal.clone())));
        let answering = Router::new()
            .fallback(body.clone())
            .with_batch(every_format());
        for &format in ALL {
            let code = if format.is_odata() {
                json!(text)
            } else {
                json!(403)
            };
            let error = json!({"error": {"code": code, "type": text, "message": text}});
            let [each, whole, responses] = [&each, &whole, &answering]
                .map(|app| block_on(send(app, format.post(format.calls(2)))));
            if WITH_HEADS.contains(&format) {
                let errors = format.slots(&each).into_iter().chain([whole]);
                assert_eq!(
                    Vec::from_iter(errors.map(|slot| slot.json())),
                    [&error; 3].map(Clone::clone),
                    "{format:?}"
                );
                let slots = format.slots(&responses);
                assert_eq!(
                    Vec::from_iter(slots.iter().map(TestResponse::text)),
                    [&body; 2],
                    "{format:?}"
                );
            } else {
                for name in ["Code", "Message"] {
                    assert_eq!(
                        [texts(&each, name), texts(&whole, name)].concat(),
                        [&*in_xml; 3],
                        "{format:?}, {name:?}"
                    );
                }
                assert_eq!(texts(&responses, "Text"), [&*body; 2], "{format:?}");
            }
        }
    });
}

#[tokio::test]
async fn a_response_cannot_forge_a_part_with_an_earlier_boundary() {
    for format in enabled([Format::Multipart, Format::ODataMultipart]) {
        let earlier = send(&app(every_format()), format.post(format.calls(3))).await;
        let app = Router::new()
            .fallback(earlier.body.clone())
            .with_batch(every_format());
        let slots = format.send(&app, &[("/a", &[])]).await;
        assert_eq!(
            Vec::from_iter(slots.iter().map(TestResponse::text)),
            [earlier.text()],
            "{format:?}"
        );
    }
}

#[test]
fn a_field_beside_an_upload_stays_one_field() {
    let fields = async |mut form: Multipart| {
        let mut fields = Vec::new();
        while let Some(field) = form.next_field().await.unwrap() {
            fields.push((field.headers().len(), field.text().await.unwrap()));
        }
        axum::Json(fields)
    };
    let app = Router::new().fallback(fields).with_batch(every_format());
    for_all((AWKWARD, AWKWARD), |(name, value)| {
        let call = json!({"method": "POST", "relative_url": "a", "attached_files": "f", "body": {name: value}});
        let head = "--Z9\r\nContent-Disposition: form-data; name=";
        let body = format!("{head}batch\r\n\r\n[{call}]\r\n{head}f\r\n\r\nfile\r\n--Z9--");
        let request = post("/batch", "multipart/form-data; boundary=Z9", body);
        assert_eq!(
            block_on(send(&app, request)).inner(0),
            json!([[1, value], [1, "file"]])
        );
    });
}

#[test]
fn a_substituted_value_arrives_as_it_was_in_a_query_a_form_json_and_xml() {
    const R: &str = "{result=p:$}";
    for_all(AWKWARD.prop_map(|text| text.replace('\0', "")), |text| {
        let parent = any(axum::Json(text.clone()));
        let app = routes().route("/parent", parent).with_batch(every_format());
        let call = |media, body| json!({"relative_url": format!("a?v={R}"), "content-type": media, "body": body});
        let calls = json!([
            {"name": "p", "relative_url": "parent"},
            call(FORM, format!("v={R}")),
            call("application/json", format!(r#"["{R}",{R}]"#)),
            call("text/xml", format!(r#"<a b="{R}" c='{R}'><![CDATA[{R}]]>{R}</a>"#)),
        ]);
        let response = block_on(send(&app, json_batch(calls)));
        let seen = |slot, part: &str| response.inner(slot)[part].as_str().unwrap().to_owned();
        for form in [&seen(1, "uri")[3..], &seen(1, "body")] {
            let pairs = Vec::from_iter(form_urlencoded::parse(form.as_bytes()));
            assert_eq!(pairs, [("v".into(), text.as_str().into())], "{form:?}");
        }
        assert_eq!(
            serde_json::from_str::<[String; 2]>(&seen(2, "body")).unwrap(),
            [&*text; 2]
        );
        let xml = seen(3, "body");
        let xml = roxmltree::Document::parse(&xml).unwrap();
        let root = xml.root_element();
        assert_eq!(
            [root.attribute("b"), root.attribute("c")],
            [Some(&*text); 2]
        );
        assert_eq!(root.text().unwrap_or(""), text.repeat(2));
    });
}

#[tokio::test]
async fn a_value_that_xml_cannot_hold_costs_its_slot() {
    for value in ["\0", "a\u{1b}", "\u{ffff}"] {
        let app = routes().route("/parent", any(axum::Json(value)));
        let child =
            json!({"relative_url": "a", "content-type": "text/xml", "body": "<a>{result=p:$}</a>"});
        let calls = json!([{"name": "p", "relative_url": "parent"}, child]);
        let response = send(&app.with_batch(every_format()), json_batch(calls)).await;
        Format::Json.slots(&response)[1].assert_rejected(400, "XML cannot hold");
    }
}

#[cfg(feature = "odata")]
#[test]
fn an_odata_location_cannot_add_a_header_or_change_the_host() {
    for_all(IN_LINE, |text| {
        let value = http::HeaderValue::from_bytes(format!("/x{text}").as_bytes()).unwrap();
        let parent = any([("location", value.clone()), ("etag", value)]);
        let app = routes().route("/parent", parent).with_batch(every_format());
        for format in enabled([Format::ODataJson, Format::ODataMultipart]) {
            let calls = [("/parent", &[][..]), ("$1", &[("If-Match", "$1")])];
            let seen = block_on(format.send(&app, &calls))[1].json();
            let headers =
                json!({"host": "api.test", "content-length": "0", "if-match": format!("/x{text}")});
            assert_eq!(seen["headers"], headers, "{format:?}");
            assert!(seen["uri"].as_str().unwrap().starts_with('/'), "{format:?}");
        }
    });
}
