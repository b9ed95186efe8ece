//! OData's JSON and multipart formats, and their groups.

use axum::routing::any;
use serde_json::{Value, json};
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[path = "../../../examples/sqlite/mod.rs"]
mod sqlite;

fn at(format: OData) -> BatchLayer {
    BatchLayer::empty()
        .endpoint("/$batch", format.clone())
        .endpoint("/odata/$batch", format)
}

fn requests(uri: &str, requests: Value) -> axum::extract::Request {
    post(
        uri,
        "application/json",
        json!({"requests": requests}).to_string(),
    )
}

fn codes(response: &TestResponse) -> Vec<u64> {
    assert_eq!(response.status, 200, "{response:?}");
    response.json()["responses"]
        .as_array()
        .unwrap()
        .iter()
        .map(|r| r["status"].as_u64().unwrap())
        .collect()
}

/// POST calls in one group, named by the first id. The body is the same for all.
fn group(first: usize, urls: &[&str]) -> Vec<Value> {
    let call = |(id, url)| json!({"id": format!("{id}"), "atomicityGroup": format!("g{first}"), "method": "post", "url": url, "body": first});
    (first..).zip(urls).map(call).collect()
}

/// Returns a change set whose closing delimiter comes directly before the next delimiter.
fn change_set(calls: &[&str], after: &str) -> String {
    let end = format!("--b\r\n\r\n{after}\r\n--b--");
    crate::support::change_set(calls).replace("--b--\r\n", &end)
}

fn database_app(layer: impl Fn(BatchLayer) -> BatchLayer) -> (axum::Router, sqlite::Database) {
    let database = sqlite::Database::open().unwrap();
    let layer = layer(at(OData::new().transactions(database.clone())));
    (
        database.routes().merge(routes()).with_batch(layer),
        database,
    )
}

#[tokio::test]
async fn an_atomicity_group_commits_and_a_reference_becomes_the_location() {
    let (app, database) = database_app(|layer| layer);
    let request = requests("/$batch", group(1, &["Customers", "$1/Orders"]).into());

    let response = send(&app, request).await;

    assert_eq!(codes(&response), [201, 201]);
    assert_eq!(database.rows().await.unwrap(), 2);
}

#[tokio::test]
async fn a_change_set_commits_and_a_reference_becomes_the_location() {
    let (app, database) = database_app(|layer| layer);
    let body = change_set(&["POST Customers\r\n\r\nx", "POST $1/Orders"], "GET a");

    let parts = send(&app, post("/$batch", MIXED, body)).await.parts();

    let media = parts[0].headers["content-type"].to_str().unwrap();
    assert!(media.contains("=changesetresponse_"), "{media}");
    assert_eq!(parts[0].statuses(), [201, 201]);
    assert_eq!(parts[0].parts()[1].id.as_deref(), Some("2"));
    assert_eq!(parts[1].status, 200);
    assert_eq!(database.rows().await.unwrap(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_failure_a_panic_a_deadline_or_a_failed_commit_leaves_no_row() {
    for (second, expected) in [
        ("Customers", [424, 409, 424, 424]),
        ("panic", [424, 500, 424, 424]),
        ("sleep/9", [424, 504, 424, 424]),
        ("Customers/99/Orders", [500, 500, 500, 424]),
    ] {
        let (app, database) = database_app(|layer| layer.timeout(secs(1)).spawn_calls());
        let mut calls = group(1, &["Customers", second, "a"]);
        calls.push(json!({"id": "9", "dependsOn": ["g1"], "method": "post", "url": "Customers"}));
        let response = send(&app, requests("/$batch", calls.into())).await;
        assert_eq!(
            (codes(&response), database.rows().await.unwrap()),
            (expected.to_vec(), 0),
            "{second}"
        );
        assert_eq!(
            response.json()["responses"][2]["atomicityGroup"],
            "g1",
            "{second:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_goes_away_leaves_no_row() {
    let (app, database) = database_app(|layer| layer);
    let calls = [
        group(1, &["Customers", "sleep/9"]),
        group(3, &["Customers"]),
    ]
    .concat();
    assert!(
        tokio::time::timeout(secs(1), send(&app, requests("/$batch", calls.into())))
            .await
            .is_err()
    );
    tokio::time::sleep(secs(60)).await;
    assert_eq!(database.rows().await.unwrap(), 0);
    assert!(database.0.lock().await.is_autocommit());
}

#[tokio::test(start_paused = true)]
async fn groups_that_share_one_connection_do_not_starve_each_other() {
    for concurrency in [1, 2, 1000] {
        let (app, database) =
            database_app(|layer| layer.concurrency(concurrency).timeout(secs(99)));
        let calls: Vec<_> = (0..5)
            .flat_map(|n| group(n * 2, &["sleep/1", "Customers"]))
            .collect();
        send(&app, requests("/$batch", calls.into())).await;
        assert_eq!(
            database.rows().await.unwrap(),
            5,
            "concurrency {concurrency:?}"
        );
    }
}

#[tokio::test]
async fn a_failed_change_set_is_one_error_part_that_hides_nothing() {
    let body = || change_set(&["POST a", "POST status/409", "POST a"], "GET a");
    let (app, ran) = counted(at(OData::new().groups_without_rollback()));
    let parts = send(&app, post("/$batch", MIXED, body())).await.parts();
    assert_eq!(
        (
            parts[0].status,
            parts[0].id.as_deref(),
            parts[1].status,
            ran.get()
        ),
        (409, Some("2"), 200, 3)
    );
    assert_eq!(parts[0].headers["calls-not-rolled-back"], "1");
    let parts = send(
        &database_app(|layer| layer).0,
        post("/$batch", MIXED, body()),
    )
    .await
    .parts();
    assert_eq!(parts[0].status, 409);
    assert!(!parts[0].headers.contains_key("calls-not-rolled-back"));
}

#[tokio::test(start_paused = true)]
async fn multipart_runs_in_order_and_version_4_stops_at_the_first_error() {
    for (headers, expected) in [
        (&[][..], &[200, 304, 404, 200][..]),
        (&[("odata-version", "4.0")], &[200, 304, 404]),
        (
            &[
                ("odata-version", "4.01"),
                ("prefer", "continue-on-error=false"),
            ],
            &[200, 304, 404],
        ),
        (
            &[
                ("odata-version", "4.0"),
                ("prefer", "odata.continue-on-error"),
            ],
            &[200, 304, 404, 200],
        ),
    ] {
        let (app, ran) = counted(at(OData::v2()));
        let response = send(
            &app,
            with(
                batch(
                    "/$batch",
                    ["GET sleep/1", "GET status/304", "GET status/404", "GET a"],
                ),
                headers,
            ),
        )
        .await;
        assert_eq!(
            (response.status, &response.statuses()[..], ran.get()),
            (202, expected, expected.len()),
            "{headers:?}"
        );
    }
}

#[tokio::test]
async fn targets_tags_and_bodies_reach_the_handler() {
    let app = routes()
        .route("/tag", any(async || [("etag", "W/\"7\"")]))
        .with_batch(at(OData::new()));
    let response = send(&app, requests("/odata/$batch", json!([
        {"id": "1", "method": "get", "url": "/tag"},
        {"id": "2", "method": "Patch", "url": "Users(1)", "headers": {"if-match": "$1", "content-type": "text/plain"}, "body": "$1 off"},
        {"id": "3", "method": "get", "url": "Events?$filter=t gt 2020-01-01T10:00:00Z", "depends_on": ["2"]},
        {"id": "4", "method": "put", "url": "$metadata", "headers": {"content-type": "image/x"}, "body": "Pz8-"},
        {"id": "5", "method": "put", "url": "a", "headers": {"content-type": "image/x"}, "body": "Pz8+"},
        {"id": "6", "method": "get", "url": "$1/a"},
    ]))).await;
    let seen = |slot: usize| response.json()["responses"][slot]["body"].clone();
    assert_eq!(
        [
            &seen(1)["uri"],
            &seen(1)["headers"]["if-match"],
            &seen(1)["body"]
        ],
        ["/odata/Users(1)", "W/\"7\"", "$1 off"]
    );
    assert_eq!(
        seen(2)["uri"],
        "/odata/Events?$filter=t%20gt%202020-01-01T10:00:00Z"
    );
    assert_eq!(
        [&seen(3)["uri"], &seen(3)["body"], &seen(4)["body"]],
        ["/odata/$metadata", "??>", "??>"]
    );
    assert_eq!(seen(5)["uri"], "/tag/a");
}

#[tokio::test]
async fn responses_keep_their_headers_and_bodies_follow_their_types() {
    let app = routes()
        .route(
            "/odata/busy",
            any(async || (http::StatusCode::TOO_MANY_REQUESTS, [("retry-after", "5")])),
        )
        .route("/odata/bytes", any(async || &b"??>"[..]))
        .route(
            "/odata/none",
            any(async || (http::StatusCode::NO_CONTENT, axum::Json(1))),
        );
    for (format, prefix, base64) in [(OData::new(), "", "Pz8-"), (OData::graph(), "/", "Pz8+")] {
        let calls = ["busy", "bytes", "none"]
            .map(|url| json!({"id": url, "method": "GET", "url": format!("{prefix}{url}")}));
        let response = send(
            &app.clone().with_batch(at(format)),
            requests("/odata/$batch", json!(calls)),
        )
        .await;
        assert_eq!(
            response.json(),
            json!({"responses": [
                {"id": "busy", "status": 429, "headers": {"Retry-After": "5"}, "body": null},
                {"id": "bytes", "status": 200, "headers": {"Content-Type": "application/octet-stream"}, "body": base64},
                {"id": "none", "status": 204, "headers": {}, "body": null},
            ]}),
            "{prefix:?}"
        );
    }
}

#[tokio::test]
async fn bad_ids_and_dependencies_are_rejected_and_nothing_runs() {
    let (app, ran) = counted(at(OData::new()).endpoint("/graph", OData::graph()));
    let call = |id: &str, parents: &[&str]| json!({"id": id, "method": "get", "url": "a", "dependsOn": parents});
    for (request, cause) in [
        (
            requests("/$batch", json!([call("1", &[]), call("1", &[])])),
            "used twice",
        ),
        (
            requests("/graph", json!([call("a", &[]), call("A", &[])])),
            "used twice",
        ),
        (
            requests("/$batch", json!([call("1", &["x"])])),
            "no call's id",
        ),
        (
            requests("/$batch", json!([call("1", &["2"]), call("2", &[])])),
            "does not come before",
        ),
        (
            requests("/graph", json!([call("a", &["B"]), call("b", &["a"])])),
            "cycle",
        ),
    ] {
        send(&app, request).await.assert_rejected(400, cause);
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn too_many_calls_are_rejected_and_nothing_runs() {
    let (app, ran) = counted(at(OData::new()).endpoint("/graph", OData::graph()));
    let calls = (0..21)
        .map(|id| json!({"id": id.to_string(), "method": "get", "url": "a", "dependsOn": []}));
    for (request, cause) in [
        (requests("/graph", calls.collect()), "limit of 20"),
        (
            post("/$batch", MIXED, change_set(&["GET a"; 1000], "GET a")),
            "limit of 1000",
        ),
    ] {
        send(&app, request).await.assert_rejected(400, cause);
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn what_is_not_supported_is_rejected_and_nothing_runs() {
    let (app, ran) = counted(at(OData::new()));
    let conditional = json!([{"id": "1", "method": "get", "url": "a", "if": "true"}]);
    let nested = change_set(&["GET a"], "GET a")
        .replace("Content-ID: 1", "Content-Type: multipart/mixed; boundary=d");
    for (request, cause) in [
        (requests("/$batch", conditional), "`if` is not supported"),
        (
            requests("/$batch", group(1, &["a", "a"]).into()),
            "no transactions",
        ),
        (post("/$batch", MIXED, nested), "cannot hold another"),
    ] {
        send(&app, request).await.assert_rejected(400, cause);
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_group_and_ungrouped_writes_share_an_inner_limit() {
    for (mode, layer) in modes(BatchLayer::empty()) {
        let database = sqlite::Database::open().unwrap();
        let layer = layer.endpoint("/$batch", OData::new().transactions(database.clone()));
        let limit = tower::limit::GlobalConcurrencyLimitLayer::new(8);
        let app = database
            .routes()
            .merge(routes())
            .layer(limit)
            .with_batch(layer);
        let write = |id: usize| json!({"id": id, "method": "post", "url": "Customers", "body": id});
        let grouped = group(100, &["Customers", "sleep/1", "$100/Orders"]);
        let calls = (0..4).map(write).chain(grouped).chain((4..12).map(write));
        let start = tokio::time::Instant::now();
        let response = send(&app, requests("/$batch", calls.collect())).await;
        assert!(
            codes(&response).iter().all(|code| *code < 300),
            "{mode}: {response:?}"
        );
        assert_eq!(
            (database.rows().await.unwrap(), start.elapsed()),
            (14, secs(1)),
            "{mode}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_that_deadlocks_with_another_client_rolls_back() {
    for (format, seconds) in [(OData::new(), 60), (OData::new().group_timeout(secs(5)), 5)] {
        let database = sqlite::Database::open().unwrap();
        let limit = tower::limit::GlobalConcurrencyLimitLayer::new(1);
        let app = database.routes().merge(routes()).layer(limit);
        let app = app.with_batch(at(format.transactions(database.clone())));
        let calls = group(1, &["Customers", "sleep/2", "$1/Orders"]);
        // It takes the one permit, and waits for the group's connection.
        let other = async {
            tokio::time::sleep(secs(1)).await;
            send(&app, post("/Customers", "text/plain", "other")).await
        };
        let start = tokio::time::Instant::now();
        let (response, other) = tokio::join!(send(&app, requests("/$batch", calls.into())), other);
        assert_eq!(
            (codes(&response), other.status),
            (vec![424, 424, 504], 201),
            "seconds {seconds:?}"
        );
        assert_eq!(
            (database.rows().await.unwrap(), start.elapsed()),
            (1, secs(seconds)),
            "seconds {seconds:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_transaction_begins_for_a_call_that_its_check_rejects() {
    let checks = Counter::default();
    let counter = checks.clone();
    let (app, database) = database_app(|layer| {
        let counter = counter.clone();
        layer.check_call(move |call| {
            counter.add();
            match call.uri().path() {
                "/admin" => Err(tower_http_batch::Refusal::forbidden("no")),
                _ => Ok(()),
            }
        })
    });
    // A `begin` would wait for this connection, and time out.
    let connection = database.0.lock().await;
    let response = send(
        &app,
        requests("/$batch", group(1, &["Customers", "admin", "a"]).into()),
    )
    .await;
    assert_eq!((codes(&response), checks.get()), (vec![424, 403, 424], 2));
    drop(connection);
    let response = send(
        &app,
        requests("/$batch", group(1, &["Customers", "$1/Orders"]).into()),
    )
    .await;
    assert_eq!((codes(&response), checks.get()), (vec![201, 201], 4));
}

#[tokio::test]
async fn a_write_whose_response_did_not_fit_counts_as_not_rolled_back() {
    let body = || {
        change_set(
            &["POST status/201", "POST mirror\r\n\r\ntoo long"],
            "GET status/200",
        )
    };
    let kept = app(at(OData::new().groups_without_rollback()).max_response_bytes(4));
    let parts = send(&kept, post("/$batch", MIXED, body())).await.parts();
    assert_eq!(
        (parts[0].status, &parts[0].headers["calls-not-rolled-back"]),
        (507, &2.into())
    );
    let (undone, _) = database_app(|layer| layer.max_response_bytes(4));
    let parts = send(&undone, post("/$batch", MIXED, body())).await.parts();
    parts[0].assert_rejected(507, "rolled back");
    assert!(!parts[0].headers.contains_key("calls-not-rolled-back"));
}

#[test]
fn the_default_group_timeout_needs_no_timers() {
    let (app, _) = database_app(|layer| layer);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let response = runtime.block_on(send(
        &app,
        requests("/$batch", group(1, &["Customers"]).into()),
    ));
    assert_eq!(codes(&response), [201]);
}
