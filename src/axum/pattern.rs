//! An endpoint's path as an axum route, and the paths at which it may meet the app's routes.

use std::collections::BTreeSet;

use http::Method;

use crate::envelope::{Endpoints, Segment};
use crate::seam::captures::fill;
use crate::wire::form;

/// A segment that only a capture matches.
const ANY: &str = "%00any";

/// One way to write an endpoint's path.
pub(super) struct Pattern {
    /// In axum's syntax.
    pub(super) route: String,
    pub(super) methods: Vec<Method>,
}

impl Pattern {
    /// axum compares paths as they are written, and some clients write `$batch` as `%24batch`.
    pub(super) fn all(endpoints: &Endpoints) -> Vec<Self> {
        let mut patterns = Vec::new();
        for endpoint in endpoints.iter() {
            for spell in [plain, escaped] {
                let segment = |segment: &Segment| match segment {
                    Segment::Literal(text) => format!("/{}", spell(text)),
                    Segment::Parameter(name) => format!("/{{{name}}}"),
                };
                patterns.push(Self {
                    route: endpoint.segments.iter().map(segment).collect(),
                    methods: endpoint.codec().methods().to_vec(),
                });
            }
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
