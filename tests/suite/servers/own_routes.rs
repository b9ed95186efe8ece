//! Endpoints at paths where the app has routes of its own.

use axum::Router;
use axum::routing::{get, post as on_post};
use bytes::Bytes;
use http::StatusCode;
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::{ALL, every_format};
use crate::support::*;

const JSON: &str = "application/json";
const FORM_DATA: &str = "multipart/form-data; boundary=b";

/// Returns the app in both of axum's placements. At each endpoint, it responds with 202 and the
/// request's body.
fn apps() -> [(&'static str, Router); 2] {
    let own = async |body: Bytes| (StatusCode::ACCEPTED, body);
    let routes = ["/batch", "/$batch", "/batch/drive/v3"]
        .into_iter()
        .fold(routes(), |app, path| app.route(path, on_post(own)));
    let service = routes.clone().into_batch_service(every_format());
    [
        ("with_batch", routes.with_batch(every_format())),
        (
            "into_batch_service",
            Router::new().fallback_service(service),
        ),
    ]
}

fn field(name: &str, value: &str) -> String {
    format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n--b--\r\n")
}

#[tokio::test]
async fn the_app_keeps_what_is_not_a_batch() {
    let images = "--b\r\nContent-Type: image/png\r\n\r\nPNG\r\n--b--\r\n";
    for (case, app) in apps() {
        for (media, body) in [
            ("application/pdf", "%PDF"),
            (JSON, r#"{"rows": [{"relative_url": "a", "url": "a"}]}"#),
            (
                JSON,
                r#"[{"row": {"relative_url": "a"}}, {"relative_url": "a", "url": "a"}]"#,
            ),
            (JSON, r#"{"batch": 7, "requests": ["relative_url", "url"]}"#),
            (JSON, "[]"),
            (JSON, "{broken"),
            (FORM, "batch=7&name=a"),
            (FORM_DATA, &field("file", "text")),
            (MIXED, images),
        ] {
            for path in ["/batch", "/batch?batch=7", "/$batch"] {
                let response = send(&app, post(path, media, body.to_owned())).await;
                assert_eq!((response.status, response.text()), (202, body), "{path}");
            }
        }
        let as_call = json!([{"method": "POST", "relative_url": "batch", "body": {"rows": []}}]);
        assert_eq!(
            send(&app, json_batch(as_call)).await.codes(),
            [202],
            "{case}"
        );
    }
}

#[tokio::test]
async fn a_batch_is_served_there_and_a_broken_one_is_rejected() {
    let list = r#"[{"RelativeUrl": "status/201"}]"#;
    for (case, app) in apps() {
        for format in ALL {
            assert_eq!(
                send(&app, format.post(format.calls(2))).await.status,
                200,
                "{case}, {format:?}"
            );
        }
        for (envelope, request) in [
            (
                "JSON object",
                post(
                    "/batch",
                    JSON,
                    format!(r#"{{"rows": [1], "batch": {list}}}"#),
                ),
            ),
            ("list labelled as a form", post("/batch", FORM, list)),
            ("form", post("/batch", FORM, format!("a=1&batch={list}"))),
            ("form data", post("/batch", FORM_DATA, field("batch", list))),
        ] {
            assert_eq!(
                send(&app, request).await.codes(),
                [201],
                "{case}, {envelope}"
            );
        }
        let broken = post("/batch", JSON, r#"[{"relative_url": "a", "body": "cut"#);
        send(&app, broken)
            .await
            .assert_rejected(400, "cannot be read");
        let narrower = batch("/batch/drive/v3", ["GET /status/201"]);
        assert_eq!(send(&app, narrower).await.statuses(), [201], "{case}");
    }
}

#[tokio::test]
async fn a_route_that_takes_no_post_leaves_the_rejection_to_the_layer() {
    let app = Router::new()
        .route("/{id}", get(echo))
        .with_batch(BatchLayer::new());
    assert_eq!(
        send(&app, post("/batch", "application/pdf", "%PDF"))
            .await
            .status,
        415
    );
    let refused = send(&app, post("/7", "application/pdf", "%PDF")).await;
    assert_eq!(refused.status, 405);
    assert_eq!(refused.headers["allow"], "GET,HEAD");
}

#[tokio::test]
async fn requests_reach_what_is_added_after_with_batch() {
    let app = Router::new()
        .route("/{id}", get(echo))
        .route("/items/{id}", get(echo))
        .with_batch(BatchLayer::new())
        .route("/{id}", on_post("posted"))
        .merge(Router::new().route("/merged/a", get("merged")))
        .method_not_allowed_fallback("late 405")
        .fallback("late 404");
    for (method, path, text) in [
        ("POST", "/7", "posted"),
        ("GET", "/merged/a", "merged"),
        ("GET", "/none/a", "late 404"),
        ("PUT", "/items/7", "late 405"),
        ("PUT", "/7", ""),
    ] {
        assert_eq!(send(&app, alone(method, path)).await.text(), text, "{path}");
    }
    // The later POST has taken the endpoint's route.
    assert_eq!(
        send(&app, batch("/batch", ["GET /7"])).await.text(),
        "posted"
    );
}

#[tokio::test]
async fn calls_do_not_reach_what_is_added_after_with_batch() {
    let app = Router::new()
        .route("/{id}", get(echo))
        .with_batch(BatchLayer::new())
        .merge(Router::new().route("/merged/a", get("merged")))
        .method_not_allowed_fallback("late 405")
        .fallback("late 404");
    let calls = ["GET /7", "GET /merged/a", "GET /none/a", "PUT /7"];
    assert_eq!(
        send(&app, batch("/batch", calls)).await.statuses(),
        [200, 404, 404, 405]
    );
}

#[test]
fn the_routes_that_endpoints_share_are_logged_once() {
    for (route, expected) in [("/{slug}", 1), ("/items/{id}", 0)] {
        let logs = Logs::capture();

        let _ = Router::new()
            .route(route, get(echo))
            .with_batch(BatchLayer::new());

        assert_eq!(logs.finish().matches(route).count(), expected, "{route}");
    }
}

#[test]
fn start_up_allocates_in_proportion_to_the_number_of_routes() {
    for prefix in ["/items", "/batch"] {
        let allocations = |count: usize| {
            let add = |app: Router, n| app.route(&format!("{prefix}/{n}/{n}"), get(echo));
            let app = (0..count).fold(Router::new().route("/{*path}", get(echo)), add);
            allocation_counter::measure(|| _ = app.with_batch(BatchLayer::new())).count_total
        };

        let (few, many) = (allocations(100), allocations(1000));

        assert!(many < 11 * few, "{prefix}: {few} and {many} allocations");
    }
}
