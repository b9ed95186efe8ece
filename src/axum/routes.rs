//! Gives a router's endpoints their routes.
//!
//! An envelope is served only from a route. A fallback would be skipped by an outer `route_layer`
//! and replaced by a later `fallback`, and would show outer layers no `MatchedPath`.

use axum::Router;
use axum::body::Body;
use axum::routing::{Route, any, any_service};
use futures_util::FutureExt;
use http::{Request, StatusCode};
use tower_layer::{Layer, layer_fn};
use tower_service::Service;

use super::app::App;
use super::seat::{self, Onward, Seat};
use crate::BatchLayer;
use crate::envelope::Segment;
use crate::request::Seam;
use crate::wire::form;

/// `router` with the endpoints of `layer`, whose calls go to a clone of it.
pub(super) fn add_endpoints(router: Router, layer: &BatchLayer) -> Router {
    let mut app = App::new(router);
    let mut router = app.router.clone();
    let mut seam: Seam = seat::enter;
    let mut own_routes = Probe::of(&router);
    if own_routes.matches("/") {
        app.heed_nested_root();
        seam = seat::enter_with_root;
    }
    let batch = layer.layer(app);
    let seat = Seat {
        batch: batch.clone(),
        seam,
        otherwise: Onward(router.clone()),
    };

    let patterns = layer.endpoint_paths().flat_map(Pattern::spellings);
    let (taken, free): (Vec<_>, Vec<_>) =
        patterns.partition(|pattern| own_routes.matches(&pattern.sample));
    if !taken.is_empty() {
        // A second route for the same paths would panic, or take the app's requests.
        router = router.route_layer(layer_fn(move |route: Route| Seat {
            batch: batch.clone(),
            seam,
            otherwise: route,
        }));
    }
    for pattern in free {
        // Endpoints may overlap each other, and each seat serves them all.
        if Probe::of(&router).matches(&pattern.sample) {
            continue;
        }
        if pattern.route.contains("/:") || pattern.route.contains("/*") {
            router = router.without_v07_checks();
        }
        router = router.route(&pattern.route, any_service(seat.clone()));
    }
    router
}

/// Tells which paths a router has routes for, without running any of its layers or handlers.
struct Probe(Router);

impl Probe {
    fn of(router: &Router) -> Self {
        if !router.has_routes() {
            return Self(Router::new());
        }
        let found = layer_fn(|_: Route| any(StatusCode::FOUND));
        Self(router.clone().route_layer(found).reset_fallback())
    }

    fn matches(&mut self, path: &str) -> bool {
        let Ok(request) = Request::post(path).body(Body::empty()) else {
            return false;
        };
        let answer = self.0.call(request).now_or_never();
        matches!(answer, Some(Ok(answer)) if answer.status() == StatusCode::FOUND)
    }
}

/// One way to write an endpoint's path.
#[derive(Default)]
struct Pattern {
    /// In axum's syntax.
    route: String,
    /// A path that a route matches only if it matches all that `route` does.
    sample: String,
}

impl Pattern {
    /// axum compares paths as they are written, and some clients write `$batch` as `%24batch`.
    fn spellings(path: &[Segment]) -> [Self; 2] {
        [Self::new(path, plain), Self::new(path, escaped)]
    }

    fn new(path: &[Segment], spell: fn(&[u8]) -> String) -> Self {
        let mut pattern = Self::default();
        for segment in path {
            let (route, sample) = match segment {
                Segment::Literal(text) => (spell(text), spell(text)),
                Segment::Parameter(name) => (format!("{{{name}}}"), "%00any".to_owned()),
            };
            pattern.route += &format!("/{route}");
            pattern.sample += &format!("/{sample}");
        }
        pattern
    }
}

/// Escapes only what cannot stand in a route's segment.
fn plain(text: &[u8]) -> String {
    let Ok(text) = std::str::from_utf8(text) else {
        return escaped(text);
    };
    let spell = |c: char| {
        if c.is_ascii_control() || " #%/<>?`{}".contains(c) {
            escaped(&[c as u8])
        } else {
            c.to_string()
        }
    };
    text.chars().map(spell).collect()
}

fn escaped(text: &[u8]) -> String {
    form::encode(text).to_string()
}
