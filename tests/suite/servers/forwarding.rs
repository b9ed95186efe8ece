//! Outer guards on captures and on `MatchedPath` hold in apps that forward or rewrite requests.

use std::collections::HashMap;

use axum::Router;
use axum::extract::{MatchedPath, RawPathParams, Request};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{any, get};
use http::StatusCode;
use proptest::sample::{select, subsequence};
use tower::ServiceExt;
use tower::util::MapRequestLayer;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

/// Responds with the last value of the capture `org`, as `Path<HashMap>` reads it.
async fn org(captures: RawPathParams) -> String {
    let captures = HashMap::<_, _>::from_iter(&captures);
    captures.get("org").unwrap_or(&"nobody").to_string()
}

async fn only_mine(
    captures: RawPathParams,
    request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    match &*org(captures).await {
        "mine" => Ok(next.run(request).await),
        _ => Err(StatusCode::UNAUTHORIZED),
    }
}

fn without_segments(count: usize, mut request: Request) -> Request {
    let rest = Vec::from_iter(request.uri().path().split('/').skip(1 + count));
    *request.uri_mut() = format!("/{}", rest.join("/")).parse().unwrap();
    request
}

/// Returns a router whose `route` drops the segments before its wildcard and forwards to `app`, and
/// what a client writes for those segments.
fn forwarding(route: &str, app: Router) -> (Router, String) {
    let count = route.matches('/').count() - 1;
    let forward = async move |request| app.oneshot(without_segments(count, request)).await;
    (
        Router::new().route(route, any(forward)),
        "/victim".repeat(count),
    )
}

fn api(own_routes: &[&str]) -> Router {
    let mut app = Router::new().route("/items/{item}", get(org)).fallback(org);
    for route in own_routes {
        app = app.route(route, get(org));
    }
    app.with_batch(BatchLayer::new())
}

const FORWARDING_ROUTES: &[&str] = &[
    "/{*path}",
    "/{lang}/{*rest}",
    "/{org}/{*rest}",
    "/{a}/{org}/{*rest}",
];

/// The patterns of prefixes, and the path of the tenant `mine` under each.
const PREFIXES: &[(&str, &str)] = &[
    ("/orgs/{org}", "/orgs/mine"),
    ("/orgs/{org}/api", "/orgs/mine/api"),
    ("/teams/{team}/{org}", "/teams/red/mine"),
];

#[test]
fn behind_a_forwarding_route_calls_and_the_fallback_have_the_tenant_that_the_guard_saw() {
    let own_routes = subsequence(vec!["/{id}", "/batch/{x}/open"], 0..=2);
    let cases = (select(FORWARDING_ROUTES), select(PREFIXES), own_routes);
    for_all(cases, |(route, (pattern, prefix), own_routes)| {
        let tenants = Router::new().nest(pattern, api(&own_routes));
        let (app, dropped) = forwarding(route, tenants.route_layer(from_fn(only_mine)));
        let base = format!("{dropped}{prefix}");

        for endpoint in ["/batch", "/batch/a/open", "/batch/a/b"] {
            let uri = format!("{base}{endpoint}");
            let batched = block_on(send(&app, batch(&uri, [format!("GET {base}/items/1")])));
            let not_a_batch = block_on(send(&app, alone("GET", &uri)));

            assert_eq!(batched.parts()[0].text(), "mine", "{uri}");
            assert_eq!(not_a_batch.text(), "mine", "{uri}");
        }
    });
}

#[test]
fn with_a_forwarding_route_under_the_prefix_a_batch_has_the_prefixs_tenant_or_is_rejected() {
    for_all(
        (select(FORWARDING_ROUTES), select(PREFIXES)),
        |(route, (pattern, prefix))| {
            let (forwarder, dropped) = forwarding(route, api(&[]));
            let app = Router::new().nest(pattern, forwarder);
            let uri = format!("{prefix}{dropped}/batch");

            let response = block_on(send(&app, batch(&uri, ["GET items/1"])));
            let not_a_batch = block_on(send(&app, alone("GET", &format!("{uri}/a/b"))));

            assert_eq!(not_a_batch.text(), "mine");
            if route.contains("{org}") {
                response.assert_rejected(403, "outermost router");
            } else {
                assert_eq!(response.parts()[0].text(), "mine");
            }
        },
    );
}

#[tokio::test]
async fn a_batch_is_rejected_if_the_prefix_may_be_on_either_side_of_a_forwarding_route() {
    let (forwarder, _) = forwarding("/{*path}", api(&["/{org}"]));
    let app = Router::new().nest("/{org}", forwarder);

    let response = send(&app, batch("/mine/batch", ["GET items/1"])).await;

    response.assert_rejected(500, "outermost router");
}

#[tokio::test]
async fn a_prefix_may_use_one_name_twice() {
    let tenant = Router::new().fallback_service(api(&[]));
    let app = Router::new().nest("/orgs/{org}/teams/{org}", tenant);

    let response = send(&app, batch("/orgs/a/teams/b/batch", ["GET items/1"])).await;

    assert_eq!(response.parts()[0].text(), "b");
}

#[tokio::test]
async fn a_route_that_loses_every_common_path_to_the_endpoint_serves_no_batches() {
    let app = Router::new()
        .route("/{lang}/docs/{*rest}", any(StatusCode::ACCEPTED))
        .with_batch(BatchLayer::new())
        .route_layer(MapRequestLayer::new(|request| without_segments(2, request)));

    let response = send(&app, batch("/en/docs/batch", ["GET /admin"])).await;

    assert_eq!(response.status, 202);
}

#[tokio::test]
async fn an_app_that_dispatches_by_host_serves_batches() {
    let (app, _) = forwarding("/{*path}", api(&[]));

    let slots = gets(app, ["/items/1"]).await;

    assert_eq!(slots[0].text(), "nobody");
}

#[test]
fn a_batch_is_not_served_on_a_public_route_that_overlaps_no_endpoint() {
    let shared = vec!["/batch", "/batch/drive/v3", "/batch/{api}/open"];
    let cases = (subsequence(shared, 0..=3), proptest::bool::ANY);
    for_all(cases, |(shared, takes_post)| {
        let handler = || if takes_post { any(echo) } else { get(echo) };
        let routes = shared
            .iter()
            .chain(&["/{lang}/{page}", "/{lang}/{a}/{b}/{c}"]);
        let app = routes.fold(Router::new(), |app, route| app.route(route, handler()));
        let only_public = async |route: MatchedPath, request: Request, next: Next| match route
            .as_str()
            .starts_with("/{lang}")
        {
            true => Ok(next.run(request).await),
            false => Err(StatusCode::UNAUTHORIZED),
        };
        let app = app
            .with_batch(BatchLayer::new())
            .route_layer(MapRequestLayer::new(|request| without_segments(1, request)))
            .route_layer(from_fn(only_public));

        for uri in ["/en/batch", "/en/batch/drive/v3"] {
            let response = block_on(send(&app, batch(uri, ["GET /batch"])));

            assert!(!response.text().contains("batchresponse"), "{uri}");
        }
    });
}
