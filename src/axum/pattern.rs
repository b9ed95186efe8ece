//! An endpoint's path as an axum route, and the paths at which it may meet the app's routes.

use std::collections::BTreeSet;

use axum::Router;
use axum::routing::MethodRouter;
use http::Method;

use crate::envelope::Endpoints;
use crate::framework::captures::fill;

/// A segment that only a capture matches.
const ANY: &str = "%00any";

/// One way to write an endpoint's path.
pub(super) struct Pattern {
    /// The path in axum's route syntax.
    pub(super) route: String,
    pub(super) methods: Vec<Method>,
}

impl Pattern {
    pub(super) fn all(endpoints: &Endpoints) -> Vec<Self> {
        let mut patterns = Vec::new();
        for endpoint in endpoints.iter() {
            patterns.extend(endpoint.spellings.iter().map(|route| Self {
                route: route.clone(),
                methods: endpoint.codec().methods().to_vec(),
            }));
        }
        patterns
    }

    /// Returns a path that a route matches only if that route matches every path of this pattern.
    pub(super) fn widest(&self) -> String {
        self.nearest_to("")
    }

    /// Returns paths that this pattern matches, including one for each of the `routes` that it
    /// overlaps.
    pub(super) fn samples(&self, routes: &[String]) -> BTreeSet<String> {
        let nearest = routes.iter().map(|route| self.nearest_to(route));
        nearest.chain([self.widest()]).collect()
    }

    /// Returns a path in which each capture is replaced by the segment that `route` has at that
    /// position.
    fn nearest_to(&self, route: &str) -> String {
        let mut others = route.split('/');
        let segment = |own: &str| {
            let other = others.next().filter(|other| !other.is_empty());
            if own.starts_with('{') {
                fill(other.unwrap_or(ANY), |_| ANY.to_owned())
            } else {
                own.to_owned()
            }
        };
        Vec::from_iter(self.route.split('/').map(segment)).join("/")
    }
}

/// Adds a route whose `pattern` may look like one in the syntax of axum 0.7.
pub(super) fn add_route(mut router: Router, pattern: &str, handler: MethodRouter) -> Router {
    if pattern.contains("/:") || pattern.contains("/*") {
        router = router.without_v07_checks();
    }
    router.route(pattern, handler)
}
