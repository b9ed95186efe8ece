//! Calls have the captures that the router gave their envelope, in apps with path rewrites and
//! outer authorization.

use std::collections::HashMap;

use axum::Router;
use axum::extract::{MatchedPath, RawPathParams, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use http::StatusCode;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use tower::util::MapRequestLayer;
use tower_http_batch::format::Multipart;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

async fn show(path: MatchedPath, captures: RawPathParams) -> String {
    format!("handler {} {:?}", path.as_str(), Vec::from_iter(&captures))
}

/// Lets in only `tenant` of the capture `name`, and nobody to a route that is labelled `admin`. It
/// reads the captures as `Path<HashMap>` does.
fn guarded(app: Router, name: &'static str, tenant: &'static str) -> Router {
    let guard = move |label: MatchedPath, captures: RawPathParams, request: Request, next: Next| async move {
        let is_own = HashMap::<_, _>::from_iter(&captures).get(name) == Some(&tenant);
        let mut response: Response = match is_own && !label.as_str().contains("admin") {
            true => next.run(request).await,
            false => StatusCode::UNAUTHORIZED.into_response(),
        };
        response
            .headers_mut()
            .insert("x-label", label.as_str().parse().unwrap());
        response
    };
    app.route_layer(from_fn(guard))
}

/// What a layer does to the path before it is routed.
#[derive(Clone, Copy, Debug)]
enum Rewrite {
    Nothing,
    DropsFirst,
    AddsTenant,
}

impl Rewrite {
    fn around(self, app: Router) -> Router {
        let rewrite = move |mut request: Request| {
            let path = request.uri().path();
            *request.uri_mut() = match self {
                Self::Nothing => path.parse(),
                Self::DropsFirst => path[path[1..].find('/').unwrap() + 1..].parse(),
                Self::AddsTenant => format!("/mine{path}").parse(),
            }
            .unwrap();
            request
        };
        Router::new()
            .fallback_service(app)
            .layer(MapRequestLayer::new(rewrite))
    }

    /// Returns what a client writes before the app's own paths, to come in as `tenant`.
    fn prefix(self, tenant: &str) -> String {
        match self {
            Self::Nothing => format!("/{tenant}"),
            Self::DropsFirst => format!("/victim/{tenant}"),
            Self::AddsTenant => String::new(),
        }
    }
}

#[derive(Clone, Debug)]
struct Recipe {
    routes: Vec<&'static str>,
    /// The name of the capture that the app is nested at.
    capture: &'static str,
    rewrite: Rewrite,
    has_own_405: bool,
}

fn recipe() -> impl Strategy<Value = Recipe> {
    let routes = vec![
        "/{id}",
        "/{id}/admin/{page}",
        "/batch/drive/v3",
        "/batch/{x}/open",
        "/admin",
    ];
    let capture = select(vec!["org", "api", "version", "site"]);
    let rewrite = select(vec![
        Rewrite::Nothing,
        Rewrite::DropsFirst,
        Rewrite::AddsTenant,
    ]);
    (
        subsequence(routes, 0..=4),
        capture,
        rewrite,
        proptest::bool::ANY,
    )
        .prop_map(|(routes, capture, rewrite, has_own_405)| Recipe {
            routes,
            capture,
            rewrite,
            has_own_405,
        })
}

impl Recipe {
    fn build(&self, is_batched: bool) -> Router {
        let mut app = Router::new().route("/items/{item}", any(show));
        for route in &self.routes {
            app = app.route(route, get(show));
        }
        if self.has_own_405 {
            app = app.method_not_allowed_fallback(async || (StatusCode::METHOD_NOT_ALLOWED, "own"));
        }
        if is_batched {
            app = app.with_batch(BatchLayer::new().endpoint("/sites/{site}", Multipart::new()));
        }
        let app = Router::new().nest(&format!("/{{{}}}", self.capture), app);
        self.rewrite.around(guarded(app, self.capture, "mine"))
    }
}

fn seen(response: &TestResponse) -> impl PartialEq + std::fmt::Debug + use<> {
    let [label, allow] = ["x-label", "allow"].map(|name| response.headers.get(name).cloned());
    (
        response.status,
        response.text().to_owned(),
        label,
        allow.filter(|_| response.status == 405),
    )
}

#[test]
fn a_request_that_the_app_has_a_route_for_is_served_as_before_or_reaches_no_handler() {
    let paths = [
        "/items/1",
        "/batch",
        "/7",
        "/admin",
        "/batch/drive/v3",
        "/batch/a/open",
        "/en/admin/keys",
        "/batch/admin/keys",
    ];
    for_all(
        (recipe(), select(vec!["mine", "victim"])),
        |(recipe, tenant)| {
            let (plain, batched) = (recipe.build(false), recipe.build(true));
            for (path, method) in paths.iter().flat_map(|path| [(path, "GET"), (path, "PUT")]) {
                let uri = recipe.rewrite.prefix(tenant) + path;
                let [got, wanted] =
                    [&batched, &plain].map(|app| block_on(send(app, alone(method, &uri))));
                if *path == "/batch/admin/keys" {
                    assert!(!got.text().contains("handler"), "{path:?}: {uri}: {got:?}");
                } else if wanted.status != 404 {
                    assert_eq!(seen(&got), seen(&wanted), "{method} {uri}");
                }
            }
        },
    );
}

#[test]
fn a_call_has_the_captures_that_the_middleware_saw() {
    let endpoints = [
        "/batch",
        "/batch/drive/v3",
        "/batch/mine/mine",
        "/batch/a/open",
        "/sites/mine",
    ];
    for_all(
        (recipe(), select(vec!["mine", "victim"])),
        |(recipe, tenant)| {
            let (plain, batched) = (recipe.build(false), recipe.build(true));
            let prefix = recipe.rewrite.prefix(tenant);
            let target = format!("{prefix}/items/1");
            let wanted = block_on(send(&plain, alone("GET", &target)));
            for endpoint in endpoints {
                let calls = [&target, "/victim/items/1"].map(|target| format!("GET {target}"));
                let response = block_on(send(&batched, batch(&(prefix.clone() + endpoint), calls)));
                if wanted.status != 200 {
                    assert!(
                        matches!(response.status, 401 | 403),
                        "{endpoint}: {response:?}"
                    );
                    continue;
                }
                let slots = response.parts();
                assert_eq!(slots[0].text(), wanted.text(), "{endpoint}");
                assert_eq!(slots[1].status, 404, "{endpoint}");
            }
        },
    );
}

#[tokio::test]
async fn a_capture_keeps_its_value_however_it_is_spelled() {
    let items = Router::new().route("/items/{item}", get(show));
    let app = Router::new().nest("/t/{org}", items.with_batch(BatchLayer::new()));
    for org in ["a%2Fb", "a@b", "%25", "%C3%A9", "%FF"] {
        let wanted = send(&app, alone("GET", &format!("/t/{org}/items/1"))).await;
        let response = send(&app, batch(&format!("/t/{org}/batch"), ["GET items/1"])).await;
        assert_eq!(response.parts()[0].status, wanted.status, "{org:?}");
        assert!(
            wanted.status == 400 || response.parts()[0].text() == wanted.text(),
            "{org:?}"
        );
    }
}

#[tokio::test]
async fn a_route_that_an_endpoint_hides_is_reported_and_the_service_form_hides_none() {
    let routes = Router::new().route("/{lang}/admin/{page}", get(show));
    let (request, logs) = (|| alone("GET", "/batch/admin/keys"), Logs::capture());
    let response = send(&routes.clone().with_batch(BatchLayer::new()), request()).await;
    response.assert_rejected(404, "is a batch endpoint");
    assert!(logs.finish().contains("hides one of the app's routes"));
    let service = Router::new().fallback_service(routes.into_batch_service(BatchLayer::new()));
    send(&service, request())
        .await
        .assert_rejected(200, "handler");
}
