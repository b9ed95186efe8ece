//! OData as its vendors and their clients speak it.

use axum::Router;
use axum::extract::Request;
use axum::routing::any;
use http::StatusCode;
use serde_json::{Value, json};
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt};

use crate::support::formats::Format;
use crate::support::*;

fn served(format: OData) -> Router {
    let create = async |name: String| {
        (
            StatusCode::CREATED,
            [("location", format!("/Shelves('{name}')"))],
        )
    };
    let table_error = async || {
        let error = json!({"odata.error": {"code": "Gone", "message": {"lang": "en-US", "value": "no such item"}}});
        (StatusCode::NOT_FOUND, axum::Json(error))
    };
    let layer = BatchLayer::empty()
        .endpoint("/{container}", OData::azure())
        .endpoint("/$batch", format);
    routes()
        .route("/Shelves", any(create))
        .route("/table/missing", any(table_error))
        .route("/alone", any(echo).layer(NoBatchLayer::new()))
        .with_batch(layer)
}

fn requests(calls: Value) -> Request {
    Format::ODataJson.post(json!({"requests": calls}).to_string())
}

/// Returns a multipart batch. A list of several calls is a change set, whose ids count from 1.
fn parts(items: &[&[&str]]) -> Request {
    let part = |calls: &&[&str]| match calls {
        [call] => format!("--b\n\n{call}\n"),
        calls => {
            let calls = (1..)
                .zip(*calls)
                .map(|(id, call)| format!("--c\nContent-ID: {id}\n\n{call}\n"));
            format!(
                "--b\nContent-Type: multipart/mixed; boundary=c\n\n{}--c--\n",
                String::from_iter(calls)
            )
        }
    };
    Format::ODataMultipart.post(String::from_iter(items.iter().map(part)) + "--b--")
}

fn statuses_of(response: &TestResponse) -> Vec<u16> {
    Format::ODataJson
        .slots(response)
        .iter()
        .map(|slot| slot.status)
        .collect()
}

#[tokio::test]
async fn json_fields_match_in_any_spelling_and_ids_may_be_missing() {
    let app = served(OData::new());
    let calls = json!({"Requests": [
        {"Id": "1", "Method": "POST", "URL": "status/500"},
        {"DependsOn": ["1"], "method": "DELETE", "url": "a"},
        {"method": "GET", "url": "status/204"},
    ]});
    let response = send(&app, Format::ODataJson.post(calls.to_string())).await;
    assert_eq!(statuses_of(&response), [500, 424, 204]);
    assert_eq!(
        response.json()["responses"][2].get("id"),
        Some(&Value::Null)
    );
    let write = json!({"atomicitygroup": "g", "method": "POST", "url": "a"});
    send(&app, requests(json!([write, write])))
        .await
        .assert_rejected(400, "GroupsNotSupported");
    assert_eq!(
        send(&app, requests(json!([]))).await.json(),
        json!({"responses": []})
    );
}

#[tokio::test]
async fn graph_decodes_a_string_only_where_it_is_base64_of_what_its_type_says() {
    for (media, written, by_graph, by_others) in [
        ("application/json", "e30=", "{}", "\"e30=\""),
        (
            "application/json",
            "aGVsbG8=",
            "\"aGVsbG8=\"",
            "\"aGVsbG8=\"",
        ),
        ("text/plain", "aGVsbG8=", "hello", "aGVsbG8="),
        ("text/plain", "hello", "hello", "hello"),
        ("text/plain", "test", "test", "test"),
        ("text/plain", "AAAA", "AAAA", "AAAA"),
    ] {
        let call = json!([{"id": "1", "method": "PUT", "url": "a", "headers": {"content-type": media}, "body": written}]);
        for (case, format, wanted) in [
            ("Graph", OData::graph(), by_graph),
            ("others", OData::new(), by_others),
        ] {
            let response = send(&served(format), requests(call.clone())).await;
            assert_eq!(
                response.json()["responses"][0]["body"]["body"],
                wanted,
                "{media:?}, {case}"
            );
        }
    }
}

#[tokio::test]
async fn a_batch_stops_at_an_error_when_its_client_says_so() {
    let app = served(OData::new());
    for headers in [
        &[("odata-maxversion", "4.0")][..],
        &[("prefer", "continue-on-error=false")],
        &[(
            "prefer",
            "return=minimal, odata.continue-on-error=\"False\"",
        )],
    ] {
        let response = send(
            &app,
            with(parts(&[&["POST status/409"], &["POST a"]]), headers),
        )
        .await;
        assert_eq!(response.statuses(), [409], "{headers:?}");
    }
    let calls = json!([{"method": "POST", "url": "status/409"}, {"method": "POST", "url": "a"}]);
    let response = send(
        &app,
        with(requests(calls), &[("prefer", "continue-on-error=false")]),
    )
    .await;
    assert_eq!(statuses_of(&response), [409, 424]);
}

#[tokio::test]
async fn ids_restart_in_each_change_set() {
    let app = served(OData::v2().groups_without_rollback());
    let [a, b] = ["a", "b"].map(|name| format!("POST Shelves\n\n{name}"));
    let response = send(
        &app,
        parts(&[&[&a, "POST $1/x"], &[&b, "POST $1/x"], &["GET $1"]]),
    )
    .await
    .parts();
    let uris = [
        &response[0].parts()[1],
        &response[1].parts()[1],
        &response[2],
    ]
    .map(|slot| slot.json()["uri"].clone());
    assert_eq!(
        uris,
        ["/Shelves('a')/x", "/Shelves('b')/x", "/Shelves('b')"]
    );
    let forward = parts(&[&[&a, "POST a"], &["POST $2", "POST a"]]);
    send(&app, forward)
        .await
        .assert_rejected(400, "does not come before");
    let twice = "--b\nContent-ID: 1\n\nGET a\n--b\nContent-ID: 1\n\nGET a\n--b\n\nGET $1\n--b--";
    send(&app, Format::ODataMultipart.post(twice))
        .await
        .assert_rejected(400, "used twice");
}

#[tokio::test]
async fn an_id_is_filled_in_where_a_body_binds_an_entity_and_nowhere_else() {
    let app = served(OData::new().groups_without_rollback());
    let body = |id: &str| {
        format!(
            r#"{{"a@odata.bind" : "{id}", "price":"$1", "b":{{"c@odata.bind":["x","{id}/y"]}}, "d":["$1"], "@odata.id":"{id}", "e":"\"@odata.id\":\"$1\"", "n":1.10}}"#
        )
    };
    let wanted = body("/Shelves('\\\"')");
    let child = format!("POST a\nContent-Type: application/json\n\n{}", body("$1"));
    let response = send(&app, parts(&[&["POST Shelves\n\n\"", &child]])).await;
    assert_eq!(response.parts()[0].parts()[1].json()["body"], wanted);

    let parent = r#"{"id":"1","method":"POST","url":"Shelves","headers":{"content-type":"text/plain"},"body":"\""}"#;
    let calls = |id| {
        format!(
            r#"{{"requests":[{parent},{{"method":"POST","url":"a","body":{}}}]}}"#,
            body(id)
        )
    };
    let response = send(&app, Format::ODataJson.post(calls("$1"))).await;
    assert_eq!(response.json()["responses"][1]["body"]["body"], wanted);
    send(&app, Format::ODataJson.post(calls("$9")))
        .await
        .assert_rejected(400, "`9`, which is no call's id");
}

#[tokio::test]
async fn the_id_of_a_read_is_its_url_and_a_write_needs_a_location() {
    let calls = json!([
        {"id": "r", "method": "GET", "url": "Items(1)?$select=a"},
        {"id": "w", "method": "POST", "url": "Items"},
        {"method": "PATCH", "url": "$r/Name"},
        {"method": "PATCH", "url": "$w"},
    ]);
    let slots = Format::ODataJson.slots(&send(&served(OData::new()), requests(calls)).await);
    assert_eq!(slots[2].json()["uri"], "/Items(1)/Name");
    slots[3].assert_rejected(400, "has no Location");
}

#[tokio::test]
async fn every_response_names_its_version_and_errors_have_odatas_shape() {
    for (format, header, version, message) in [
        (OData::new(), "odata-version", "4.0", "/error/message"),
        (
            OData::v2(),
            "dataserviceversion",
            "2.0",
            "/error/message/value",
        ),
    ] {
        let app = served(format);
        let slot = send(&app, parts(&[&["GET alone"]])).await;
        let malformed = send(&app, requests(json!(1))).await;
        let unsupported = send(&app, post("/$batch", "text/csv", "")).await;
        let empty = send(&app, requests(json!([]))).await;
        let refusals = [
            ("malformed batch", &malformed),
            ("unsupported media type", &unsupported),
        ];
        for (case, response) in refusals
            .into_iter()
            .chain([("refused call", &slot), ("empty batch", &empty)])
        {
            assert_eq!(response.headers[header], version, "{header:?}, {case}");
        }
        let slots = slot.parts();
        let refused_calls = slots.iter().map(|part| ("refused call", part));
        for (case, response) in refusals.into_iter().chain(refused_calls) {
            let error = response.json();
            assert!(error["error"]["code"].is_string(), "{header:?}, {case}");
            assert!(
                error.pointer(message).unwrap().is_string(),
                "{header:?}, {case}"
            );
        }
    }
    let newer = with(requests(json!(1)), &[("odata-version", "4.01")]);
    assert_eq!(
        send(&served(OData::new()), newer).await.headers["odata-version"],
        "4.01"
    );
}

#[tokio::test]
async fn sharepoint_has_a_part_for_each_call_at_the_top_level() {
    let app = served(OData::sharepoint());
    let request = || {
        parts(&[
            &["POST Shelves", "POST status/409", "MERGE $1"],
            &["GET status/204"],
        ])
    };
    for (headers, wanted) in [
        (&[("odata-version", "4.0")], [201, 409, 200, 204]),
        (
            &[("prefer", "continue-on-error=false")],
            [201, 409, 424, 424],
        ),
    ] {
        assert_eq!(
            send(&app, with(request(), headers)).await.statuses(),
            wanted,
            "{headers:?}"
        );
    }
}

#[tokio::test]
async fn dataverse_gives_the_envelope_the_status_of_the_error_that_stopped_it() {
    let app = served(OData::dataverse().groups_without_rollback());
    for failing in [&["GET status/412"][..], &["POST a", "POST status/412"]] {
        let request = || parts(&[&["GET a"], failing, &["GET a"]]);
        let mut stopped = send(&app, request()).await;
        assert_eq!(
            std::mem::replace(&mut stopped.status, 200),
            412,
            "failing {failing:?}"
        );
        assert_eq!(stopped.statuses(), [200, 412], "failing {failing:?}");
        let continued = send(
            &app,
            with(request(), &[("prefer", "odata.continue-on-error")]),
        )
        .await;
        assert_eq!(continued.statuses(), [200, 412, 200], "failing {failing:?}");
    }
    send(&served(OData::dataverse()), parts(&[&["POST a", "POST a"]]))
        .await
        .assert_rejected(400, "no transactions");
}

#[tokio::test]
async fn azure_takes_blob_batches_by_their_query() {
    let app = served(OData::azure());
    let calls = ["DELETE /box/a?", "DELETE /status/404", "DELETE /box/b"];
    let response = send(
        &app,
        batch("/box?restype=container&comp=batch&sig=s", calls),
    )
    .await;
    assert_eq!(
        (response.status, response.statuses()),
        (202, vec![200, 404, 200])
    );
    assert_eq!(response.parts()[0].json()["uri"], "/box/a?sig=s");
    assert_eq!(
        send(&app, batch("/box?restype=container", calls))
            .await
            .json()["method"],
        "POST"
    );
}

#[tokio::test]
async fn azure_starts_a_change_sets_error_with_the_failed_calls_index() {
    let app = served(OData::azure().groups_without_rollback());
    for (failing, code, message) in [
        ("PUT /table/missing", "Gone", "1:no such item"),
        ("PUT /status/409", "Conflict", "1:"),
        (
            "PUT /alone",
            "NotBatchable",
            "1:call 3: this request cannot be batched: send it alone",
        ),
    ] {
        let response = send(&app, parts(&[&["GET a"], &["PUT a", failing, "PUT a"]])).await;
        let error = &response.parts()[1].parts()[0].json()["odata.error"];
        assert_eq!(
            [&error["code"], &error["message"]["value"]],
            [code, message],
            "code {code:?}"
        );
    }
}

/// Returns an app under `/api` whose `POST /v2/Orders` creates an order, unless its body is empty.
fn orders_app(format: OData) -> Router {
    let created = async |name: String| {
        let status = if name.is_empty() { 409 } else { 201 };
        (
            StatusCode::from_u16(status).unwrap(),
            [("location", "/api/v2/Orders(7)")],
        )
    };
    let layer = BatchLayer::empty().endpoint("/v2/$batch", format);
    let routes = routes().route("/v2/Orders", any(created));
    Router::new().nest("/api", routes.with_batch(layer))
}

#[tokio::test]
async fn a_reference_is_followed_after_the_service_root_however_that_is_written() {
    let lines = json!("/v2/Orders(7)/Lines");
    for (format, target, wanted) in [
        (OData::v2(), "/api/v2/$1/Lines", &lines),
        (OData::v2(), "https://api.test/api/v2/$1/Lines", &lines),
        (OData::v2(), "./%241/Lines", &lines),
        (OData::graph(), "/$1/Lines", &lines),
        (OData::new().root("/v2"), "/$1/Lines", &lines),
        (OData::v2(), "/api/v2/Shops/$1", &json!("/v2/Shops/$1")),
        (OData::v2(), "/api/v2/$count", &json!("/v2/$count")),
    ] {
        let app = orders_app(format);
        for form in [Format::ODataMultipart, Format::ODataJson] {
            let slots = async |name: &str| {
                let body = match form {
                    Format::ODataJson => json!({"requests": [
                        {"id": "1", "method": "post", "url": "Orders", "body": (!name.is_empty()).then_some([name])},
                        {"id": "2", "method": "post", "url": target},
                    ]}).to_string(),
                    _ => format!("--b\nContent-ID: 1\n\nPOST Orders\n\n{name}\n--b\n\nPOST {target}\n--b--"),
                };
                form.slots(&send(&app, post("/api/v2/$batch", form.media(), body)).await)
            };
            assert_eq!(slots("a").await[1].json()["uri"], *wanted, "{target}");
            assert_eq!(
                slots("").await[1].status == 424,
                *wanted == lines,
                "{target}"
            );
        }
    }
}

#[tokio::test]
async fn a_reference_with_another_host_or_a_fragment_is_rejected() {
    for (target, cause) in [
        ("http://other.test/api/v2/$1", "not on the host"),
        ("$1#top", "%23"),
    ] {
        let body = format!("--b\nContent-ID: 1\n\nPOST Orders\n\na\n--b\n\nDELETE {target}\n--b--");
        let response = send(
            &orders_app(OData::v2()),
            post("/api/v2/$batch", MIXED, body),
        )
        .await;
        response.parts()[1].assert_rejected(400, cause);
    }
}

#[tokio::test]
async fn version_2_links_are_filled_in_and_other_members_named_uri_are_not() {
    let app = served(OData::v2());
    let shelf = "/Shelves('a')";
    let entity = |uri| json!({"Shelf": {"__metadata": {"type": "Shelf", "uri": uri}, "uri": "$1"}});
    for (target, sent, wanted) in [
        ("Books", entity("$1"), entity(shelf)),
        (
            "Books(1)/$links/Shelf",
            json!({"uri": "$1"}),
            json!({"uri": shelf}),
        ),
        (
            "Books",
            json!({"Shelf@odata.bind": "/$1"}),
            json!({"Shelf@odata.bind": shelf}),
        ),
        ("Books", json!({"uri": "$1"}), json!({"uri": "$1"})),
        ("Books", entity("$9"), entity("$9")),
    ] {
        for (parent, is_created) in [("Shelves", true), ("status/409", false)] {
            let body = format!(
                "--b\nContent-ID: 1\n\nPOST {parent}\n\na\n--b\n\nPOST {target}\nContent-Type: application/json\n\n{sent}\n--b--"
            );
            let slot = &send(&app, Format::ODataMultipart.post(body)).await.parts()[1];
            if is_created || sent == wanted {
                assert_eq!(
                    slot.json()["body"],
                    wanted.to_string(),
                    "{target:?}, {parent:?}"
                );
            } else {
                assert_eq!(slot.status, 424, "{target:?}, {parent:?}");
            }
        }
    }
}

#[tokio::test]
async fn an_id_may_repeat_outside_change_sets_and_a_batch_may_be_empty() {
    let app = served(OData::new());
    let twice = "--b\nContent-ID: 1\n\nGET status/201\n--b\nContent-ID: 1\n\nGET a\n--b--";
    let response = send(&app, Format::ODataMultipart.post(twice)).await;
    assert_eq!(response.statuses(), [201, 200]);
    let response = send(&app, Format::ODataMultipart.post("--b--\r\n")).await;
    assert_eq!(response.statuses(), [0; 0]);
}

#[cfg(feature = "client")]
#[tokio::test]
async fn dataverse_stops_at_the_first_error_in_both_forms_and_the_client_reads_the_slots() {
    use tower_http_batch::client::BatchRequest;
    for (case, batch) in [
        ("OData JSON", BatchRequest::odata("/$batch")),
        ("OData multipart", BatchRequest::odata_multipart("/$batch")),
    ] {
        let (app, ran) = counted(BatchLayer::empty().endpoint("/$batch", OData::dataverse()));
        let batch = batch.get("/a").get("/status/412").get("/a");
        let response = send(&app, batch.to_request().unwrap().map(axum::body::Body::new)).await;
        assert_eq!((response.status, ran.get()), (412, 2), "{case}");
        let responses = batch.clone().send(app.clone()).await.unwrap();
        assert_eq!(
            [responses[0].status(), responses[1].status()],
            [200, 412],
            "{case}"
        );
        let going_on = batch.header("prefer", "odata.continue-on-error");
        assert_eq!(going_on.send(app).await.unwrap()[2].status(), 200, "{case}");
    }
}
