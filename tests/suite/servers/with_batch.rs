//! `with_batch` keeps the app as it is.

use axum::Router;
use axum::extract::{MatchedPath, OriginalUri, RawPathParams, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post as on_post};
use http::StatusCode;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::subsequence;
use tower_http_batch::format::{Json, Multipart};
use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt};

use crate::support::*;

/// Shows the routing state, and the layers that were passed.
async fn show(
    OriginalUri(original): OriginalUri,
    params: RawPathParams,
    request: Request,
) -> String {
    let matched = request.extensions().get().map(MatchedPath::as_str);
    let layers = Vec::from_iter(request.headers().get_all("x-layer"));
    let params = Vec::from_iter(&params);
    let original = original.path();
    format!(
        "{original} {} {matched:?} {params:?} {layers:?}",
        request.uri()
    )
}

/// Adds its name and the `MatchedPath` that it sees to the response.
async fn trace(name: &str, request: Request, next: Next) -> Response {
    let matched = request.extensions().get().map(MatchedPath::as_str);
    let note = format!("{name} {matched:?}").parse().unwrap();
    let mut response = next.run(request).await;
    response.headers_mut().append("x-passed", note);
    response
}

async fn guard(request: Request, next: Next) -> Response {
    if request.headers().contains_key("authorization") {
        next.run(request).await
    } else {
        StatusCode::UNAUTHORIZED.into_response()
    }
}

/// A step in building an app.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Layer,
    RouteLayer,
    Guard,
    Fallback,
    NotAllowedFallback,
    Merge,
    MoreMethods,
    Nest,
    NestService,
}

#[derive(Clone, Debug)]
struct Recipe {
    routes: Vec<&'static str>,
    /// Whether the routes take only GET, so that an envelope's method is one that they lack.
    is_get_only: bool,
    before: Vec<Step>,
    after: Vec<Step>,
}

fn recipe() -> impl Strategy<Value = Recipe> {
    use Step::*;
    let plain = subsequence(
        vec!["/", "/batch", "/$batch", "/batch/jobs/{id}", "/files"],
        0..=3,
    );
    // These steps conflict with each other.
    let wide = proptest::sample::select(vec![
        "/other",
        "/other",
        "/{*rest}",
        "/batch/{*rest}",
        "/batch/{x}/{y}",
        "/{a}/{b}/{c}",
        "/{one}",
    ]);
    let steps = |steps: Vec<Step>| subsequence(steps, 0..=4).prop_shuffle();
    let before = steps(vec![Layer, RouteLayer, Guard, Fallback, NotAllowedFallback]);
    let after = steps(vec![
        Layer,
        RouteLayer,
        Guard,
        Fallback,
        Merge,
        MoreMethods,
        Nest,
        NestService,
    ]);
    (plain, wide, any_bool(), before, after).prop_map(
        |(mut routes, wide, is_get_only, before, after)| {
            routes.push(wide);
            Recipe {
                routes,
                is_get_only,
                before,
                after,
            }
        },
    )
}

impl Recipe {
    /// Returns the app, and the prefix that its own routes have.
    fn build(&self, batched: bool) -> (Router, String) {
        let mut app = Router::new().route("/items/{id}", on_post(show));
        for &path in &self.routes {
            app = match path {
                "/files" => app.nest_service(path, Router::new().route("/{name}", any(show))),
                "/batch" => app.route(path, get(show)),
                _ if self.is_get_only => app.route(path, get(show)),
                _ => app.route(path, any(show)),
            };
        }
        let mut prefix = String::new();
        for &step in &self.before {
            app = apply(app, step, "inner", &mut prefix);
        }
        if batched {
            let layer = BatchLayer::new()
                .endpoint("/$batch", Multipart::new())
                .endpoint("/files/batch", Multipart::new());
            app = app.with_batch(layer);
        }
        for &step in &self.after {
            app = apply(app, step, "outer", &mut prefix);
        }
        (app, prefix)
    }
}

fn apply(app: Router, step: Step, side: &'static str, prefix: &mut String) -> Router {
    let traced = from_fn(move |request, next| trace(side, request, next));
    match step {
        Step::Layer => app.layer(traced),
        Step::RouteLayer => app.route_layer(traced),
        Step::Guard => app.route_layer(from_fn(guard)),
        Step::Fallback => app.fallback(async move |request: Request| {
            let matched = request.extensions().get().map(MatchedPath::as_str);
            format!("{side} fallback {} {matched:?}", request.uri())
        }),
        Step::NotAllowedFallback => {
            app.method_not_allowed_fallback(async || (StatusCode::METHOD_NOT_ALLOWED, "own 405"))
        }
        Step::Merge => Router::new().route("/merged", any(show)).merge(app),
        Step::MoreMethods => app.route("/items/{id}", get(show)),
        Step::Nest => {
            prefix.insert_str(0, "/t/7");
            Router::new().nest("/t/{tenant}", app)
        }
        Step::NestService => {
            prefix.insert_str(0, "/s");
            Router::new().nest_service("/s", app)
        }
    }
}

const PATHS: [&str; 16] = [
    "//items/1",
    "//files/a",
    "//other",
    "/%69tems/1",
    "/./items/1",
    "/none/../items/1",
    "",
    "/items/1",
    "/files/a",
    "/other",
    "/merged",
    "/none",
    "/a/b/c",
    "/batch/jobs/1",
    "/batch/x",
    "/b%61tch",
];
const ENDPOINTS: [&str; 5] = [
    "/batch",
    "/batch/x/y",
    "/$batch",
    "/%24batch",
    "/files/batch",
];

/// Returns the status, the body, and what the layers on `sides` saw.
fn observed(response: &TestResponse, sides: &[&str]) -> (u16, String, Vec<String>) {
    let passed = response.headers.get_all("x-passed").into_iter();
    let passed = passed.map(|note| note.to_str().unwrap().to_owned());
    let passed = passed.filter(|note| sides.iter().any(|side| note.starts_with(side)));
    (
        response.status,
        response.text().to_owned(),
        passed.collect(),
    )
}

fn signed(request: Request, is_signed: bool) -> Request {
    with(
        request,
        &[("authorization", "dummy")][..usize::from(is_signed)],
    )
}

#[test]
fn a_request_that_is_not_a_batch_is_served_as_without_batching() {
    for_all((recipe(), any_bool()), |(recipe, is_signed)| {
        block_on(async {
            let ((plain, prefix), (batched, _)) = (recipe.build(false), recipe.build(true));
            // The app as the added routes hold it.
            let nesting = [Step::Nest, Step::NestService];
            let mut held = recipe.clone();
            held.after.retain(|step| nesting.contains(step));
            let (held, _) = held.build(false);
            for path in PATHS.iter().chain(&ENDPOINTS) {
                for method in ["GET", "PUT", "POST"] {
                    // A POST to an endpoint is a batch, or is rejected as one.
                    if method == "POST" && ENDPOINTS.contains(path) {
                        continue;
                    }
                    let uri = format!("http://api.test{prefix}{path}");
                    let request = || signed(alone(method, &uri), is_signed);
                    let (got, wanted) = (
                        send(&batched, request()).await,
                        send(&plain, request()).await,
                    );
                    let is_added = (ENDPOINTS.contains(path) || *path == "/batch/jobs/1")
                        && !has_route(&recipe, path).await;
                    if !is_added {
                        let sides = ["inner", "outer"];
                        assert_eq!(
                            observed(&got, &sides),
                            observed(&wanted, &sides),
                            "{path:?}, {method}: {uri}"
                        );
                    } else if is_signed || !recipe.after.contains(&Step::Guard) {
                        // What is added later cannot tell the endpoint's route from the app's.
                        let wanted = send(&held, request()).await;
                        assert_eq!(
                            (got.status, got.text()),
                            (wanted.status, wanted.text()),
                            "{path:?}, {method}: {uri}"
                        );
                    }
                }
            }
        });
    });
}

/// Returns whether the app has a route of its own for `path`.
async fn has_route(recipe: &Recipe, path: &str) -> bool {
    let bare = Recipe {
        routes: recipe.routes.clone(),
        is_get_only: false,
        before: vec![Step::Guard],
        after: Vec::new(),
    };
    let uri = format!("http://api.test{path}");
    send(&bare.build(false).0, alone("GET", &uri)).await.status == 401
}

fn any_bool() -> impl Strategy<Value = bool> {
    proptest::bool::ANY
}

/// Paths that resemble an endpoint's, and are not endpoints under `with_batch`.
const NEAR_ENDPOINTS: [&str; 7] = [
    "/b%61tch",
    "/$b%61tch",
    "//batch",
    "//batch/x/y",
    "/./batch",
    "/batch/",
    "/%62atch/x/y",
];

/// Returns whether a call to the app's `path` must look exactly like a request that is sent alone.
async fn is_comparable(recipe: &Recipe, path: &str) -> bool {
    // Only `nest_service` puts a slash after the label of the route `/`.
    let nesting = [Step::Nest, Step::NestService];
    let innermost = recipe.after.iter().find(|step| nesting.contains(step));
    let is_exempt = path.is_empty() && innermost == Some(&Step::NestService);
    has_route(recipe, path).await && !is_exempt
}

#[test]
fn a_call_reaches_what_it_would_alone_and_no_batch_gets_past_authorization() {
    for_all((recipe(), vec(any_bool(), 2)), |(recipe, signs)| {
        block_on(async {
            let ((plain, prefix), (batched, _)) = (recipe.build(false), recipe.build(true));
            let odd = NEAR_ENDPOINTS;
            for (endpoint, is_signed) in ENDPOINTS.iter().chain(&odd).zip(signs.iter().cycle()) {
                let paths =
                    ["/items/1", "/files/a", "/other", ""].map(|path| format!("{prefix}{path}"));
                let calls = paths
                    .iter()
                    .map(|path| format!("POST http://api.test{path}"));
                let envelope = batch(&format!("{prefix}{endpoint}"), calls);
                let response = send(&batched, signed(envelope, *is_signed)).await;
                if !response.text().starts_with("--batchresponse") {
                    assert!(
                        odd.contains(endpoint) || response.status == 401,
                        "{endpoint}"
                    );
                    continue;
                }
                assert!(!odd.contains(endpoint), "{endpoint} was served as a batch");
                assert!(
                    *is_signed || !recipe.after.contains(&Step::Guard),
                    "{endpoint:?}"
                );
                for (path, slot) in paths.iter().zip(response.parts()) {
                    if is_comparable(&recipe, &path[prefix.len()..]).await {
                        let uri = if path.is_empty() { "/" } else { path };
                        let wanted = send(&plain, signed(alone("POST", uri), *is_signed)).await;
                        assert_eq!(
                            observed(&slot, &["inner"]),
                            observed(&wanted, &["inner"]),
                            "{endpoint}"
                        );
                    }
                }
            }
        });
    });
}

#[tokio::test]
async fn batched_routers_merge_and_nest_in_a_router_with_state() {
    let part = |name: &str| {
        let layer = BatchLayer::empty().endpoint(&format!("/{name}/batch"), Multipart::new());
        Router::new()
            .route(&format!("/{name}/x"), get(show))
            .with_batch(layer)
    };
    let app: Router = Router::<u8>::new()
        .nest("/api", part("a").merge(part("b")).with_state(()))
        .with_state(1);
    for name in ["a", "b"] {
        let response = send(&app, batch(&format!("/api/{name}/batch"), ["GET x"])).await;
        response.parts()[0].assert_rejected(200, &format!("Some(\"/api/{name}/x\")"));
    }
}

#[tokio::test]
async fn any_endpoint_path_gets_a_route() {
    for (endpoint, path) in [
        ("/", "/"),
        ("/:batch/*", "/:batch/*"),
        ("/a%20b/%7Bc%7D", "/a%20b/%7Bc%7D"),
        ("/é", "/%C3%A9"),
        ("/{}/{}", "/a/b"),
        ("/{x}", "/a"),
    ] {
        let layer = BatchLayer::new()
            .endpoint(endpoint, Multipart::new())
            .endpoint(endpoint, Json::new());
        let response = send(&app(layer), batch(path, ["GET /status/201"])).await;
        assert_eq!(response.statuses(), [201], "{endpoint}");
    }
}

#[tokio::test]
async fn a_route_can_keep_calls_out_in_any_spelling() {
    let app = Router::new()
        .route("/{area}/x", get(show).layer(NoBatchLayer::new()))
        .route("/open", get(show))
        .with_batch(BatchLayer::new());
    let calls = [
        "GET /admin/x",
        "GET /%61dmin/x",
        "GET /open/../admin/x",
        "GET /open",
    ];
    let response = send(&app, batch("/batch", calls)).await;
    assert_eq!(response.statuses(), [403, 403, 403, 200]);
    response.parts()[0].assert_rejected(403, "NotBatchable");
    assert_eq!(send(&app, alone("GET", "/admin/x")).await.status, 200);
}

#[tokio::test]
async fn a_check_under_nest_sees_the_path_without_the_prefix() {
    let layer = BatchLayer::new()
        .check_call(|call| Err(tower_http_batch::Refusal::forbidden(call.uri().path())));
    let app = Router::new().nest("/api", app(layer));
    let response = send(&app, batch("/api/batch", ["GET /api/a"])).await;
    assert_eq!(response.parts()[0].json()["error"]["message"], "/a");
}

#[tokio::test]
async fn a_doubled_slash_under_nest_reaches_no_other_route() {
    let api = Router::new()
        .route("/{*page}", get("page"))
        .route("/admin/wipe", on_post("wiped"));
    let app = Router::new().nest("/api", api.with_batch(BatchLayer::new()));

    let response = send(&app, alone("POST", "/api//admin/wipe")).await;

    assert_eq!(response.status, 405);
    assert_eq!(response.headers["allow"], "GET,HEAD");
}

#[tokio::test]
async fn a_call_with_a_doubled_slash_after_the_prefix_is_rejected() {
    let app = Router::new().nest("/api", app(BatchLayer::new()));

    let calls = ["GET /api//admin", "GET /api/a//b"];
    let slots = send(&app, batch("/api/batch", calls)).await.parts();

    slots[0].assert_rejected(404, "doubled slash");
    assert_eq!(slots[0].headers["batch-rejected"], "1");
    assert_eq!(slots[1].json()["uri"], "/a//b");
}

#[tokio::test]
async fn an_endpoint_with_a_prefix_serves_calls_to_a_nested_router() {
    let layer = BatchLayer::empty().endpoint("/api/batch", Multipart::new());
    let api = Router::new()
        .route("/", get(show))
        .route("/{id}", get(show));
    let app = Router::new().nest("/api", api).with_batch(layer);
    for path in ["/api", "/api/7"] {
        let response = send(&app, batch("/api/batch", [format!("GET {path}")])).await;

        let wanted = send(&app, alone("GET", path)).await;
        assert_eq!(response.parts()[0].text(), wanted.text(), "{path}");
    }
}

#[tokio::test]
async fn outer_middleware_sees_a_request_for_the_fallback_as_the_endpoints_route() {
    let traced = from_fn(|request, next| trace("outer", request, next));
    let app = app(BatchLayer::new()).layer(traced);

    let response = send(&app, alone("GET", "/batch/reports/q3.csv")).await;

    assert_eq!(response.json()["uri"], "/batch/reports/q3.csv");
    assert_eq!(
        response.headers["x-passed"],
        "outer Some(\"/batch/{batch_api}/{batch_version}\")"
    );
}

#[tokio::test]
async fn a_prefix_that_captures_part_of_a_segment_serves_no_batches() {
    let (app, calls) = counted(BatchLayer::new());
    let app = Router::new().nest("/v{version}", app);

    let response = send(&app, batch("/v1/batch", ["GET a", "GET b"])).await;

    assert_eq!(response.json()["uri"], "/v1/batch");
    assert_eq!(calls.get(), 1);
}

#[tokio::test]
async fn a_doubled_slash_at_an_endpoints_route_reaches_no_nested_fallback() {
    let layer = BatchLayer::empty().endpoint("/{org}/{team}/batch", Multipart::new());
    let api = Router::new().nest("/admin", Router::new().fallback("secret"));
    let app = Router::new().nest("/api", api.with_batch(layer));

    let response = send(&app, alone("GET", "/api//admin/batch")).await;

    assert_eq!(response.status, 404);
}

#[tokio::test]
async fn middleware_that_protects_the_nested_root_protects_it_from_calls() {
    let protect = async |OriginalUri(uri): OriginalUri, request: Request, next: Next| {
        if uri.path() == "/users" {
            return StatusCode::UNAUTHORIZED.into_response();
        }
        next.run(request).await
    };
    let users = Router::new().route("/", get("all")).layer(from_fn(protect));
    let app = Router::new().nest("/users", users.with_batch(BatchLayer::new()));

    let calls = [
        "GET /users",
        "GET /users?page=2",
        "GET /users/",
        "GET /users/a/..",
    ];
    let response = send(&app, batch("/users/batch", calls)).await;

    assert_eq!(response.statuses(), [401; 4]);
}

#[tokio::test]
async fn a_wildcard_serves_a_call_to_a_siblings_path() {
    let pages = Router::new().route("/{*page}", get("page"));
    let admin = Router::new()
        .route("/admin", get("admin"))
        .route_layer(from_fn(guard));
    let app = pages.with_batch(BatchLayer::new()).merge(admin);

    assert_eq!(gets(app, ["/admin"]).await[0].text(), "page");
}

#[tokio::test]
async fn only_nest_confines_calls_to_the_envelopes_capture() {
    let layer = BatchLayer::empty().endpoint("/{org}/batch", Multipart::new());
    let with_capture = Router::new()
        .route("/{org}/items", get("items"))
        .with_batch(layer);
    let items = Router::new().route("/items", get("items"));
    let nested = Router::new().nest("/{org}", items.with_batch(BatchLayer::new()));
    let request = || batch("/mine/batch", ["GET /other/items"]);

    assert_eq!(send(&with_capture, request()).await.statuses(), [200]);
    assert_eq!(send(&nested, request()).await.statuses(), [404]);
}
