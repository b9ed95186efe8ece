//! An endpoint's path as an axum route, and the paths at which it may meet the app's routes.

use std::collections::BTreeSet;

use http::Method;

use crate::envelope::Endpoints;
use crate::framework::captures::fill;

/// A segment that only a capture matches.
const ANY: &str = "%00any";

/// One way to write an endpoint's path.
pub(super) struct Pattern {
    /// In axum's syntax.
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

    /// A path that a route matches only if it matches all that this pattern does.
    pub(super) fn widest(&self) -> String {
        self.nearest_to("")
    }

    /// Paths that this pattern matches, among which is one of each of the `routes` that it overlaps.
    pub(super) fn samples(&self, routes: &[String]) -> BTreeSet<String> {
        let nearest = routes.iter().map(|route| self.nearest_to(route));
        nearest.chain([self.widest()]).collect()
    }

    /// Fills each capture with what `route` has in its place.
    fn nearest_to(&self, route: &str) -> String {
        let mut others = route.split('/');
        let segment = |own: &str| {
            let other = others.next().filter(|other| !other.is_empty());
            if own.starts_with('{') {
                fill(other.unwrap_or(ANY), || ANY.to_owned())
            } else {
                own.to_owned()
            }
        };
        Vec::from_iter(self.route.split('/').map(segment)).join("/")
    }
}
