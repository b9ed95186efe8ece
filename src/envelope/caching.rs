//! Keeps the response to a GET batch from being more cacheable than any of its calls' responses.

use std::collections::BTreeSet;

use http::header::{AGE, CACHE_CONTROL, EXPIRES, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::model::Outcome;
use crate::wire::preferences::preference;
use crate::wire::{decimal, list};

/// The headers that hold caching directives, including those for CDNs.
const CONTROLS: [&str; 4] = [
    "cache-control",
    "cdn-cache-control",
    "surrogate-control",
    "pragma",
];

/// The strictest caching rules of the responses that have been added so far.
#[derive(Debug, Default)]
pub(super) struct Caching {
    restrictions: BTreeSet<&'static str>,
    /// The shortest lifetime that a response has stated, in seconds.
    max_age: Option<usize>,
    /// Whether a response has stated no lifetime.
    lacks_age: bool,
    vary: BTreeSet<String>,
}

/// The lifetimes that one response states.
#[derive(Default)]
struct Lifetimes {
    shortest: Option<usize>,
    /// Whether one of the lifetimes also applies to browsers.
    is_for_browsers: bool,
}

impl Caching {
    pub(super) fn add(&mut self, outcome: &Outcome) {
        let Outcome::Responded(response) = outcome else {
            self.restrictions.insert("no-store");
            return;
        };
        let headers = &response.headers;
        // Caches may store these statuses by default. The batch's 200 would hide any other status.
        let is_storable = matches!(
            response.status.as_u16(),
            200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
        );
        if !is_storable || headers.contains_key(SET_COOKIE) {
            self.restrictions.insert("no-store");
        }
        let stated = self.read_directives(headers);
        match stated.shortest {
            Some(lifetime) if stated.is_for_browsers => {
                let age = headers.get(AGE).and_then(|age| decimal(age.as_bytes()));
                let left = lifetime.saturating_sub(age.unwrap_or(0));
                self.max_age = Some(self.max_age.map_or(left, |other| other.min(left)));
            }
            // `max-age` would give browsers that lifetime too, and no directive would lift it for
            // CDNs.
            Some(_) => {
                self.restrictions.insert("no-cache");
                self.lacks_age = true;
            }
            None if headers.contains_key(EXPIRES) => self.max_age = Some(0),
            None => self.lacks_age = true,
        }
        self.read_vary(headers);
    }

    fn read_vary(&mut self, headers: &HeaderMap) {
        let names =
            items(headers, VARY.as_str()).filter_map(|name| HeaderName::from_bytes(name).ok());
        self.vary.extend(names.map(|name| name.as_str().to_owned()));
    }

    /// Notes a response's restrictions, and returns the lifetimes that it states.
    ///
    /// `public`, `s-maxage` and `must-revalidate` are never passed on, because each lets a shared
    /// cache store the response to a request with credentials.
    fn read_directives(&mut self, headers: &HeaderMap) -> Lifetimes {
        let mut stated = Lifetimes::default();
        let directives =
            |header| items(headers, header).map(move |item| (header, preference(item)));
        for (header, (name, value)) in CONTROLS.into_iter().flat_map(directives) {
            let restriction = match &*name.to_ascii_lowercase() {
                b"private" => "private",
                b"no-store" => "no-store",
                b"no-transform" => "no-transform",
                b"no-cache" | b"must-revalidate" | b"proxy-revalidate" => "no-cache",
                b"max-age" | b"s-maxage" => {
                    let lifetime = decimal(value).unwrap_or(0);
                    stated.shortest = Some(stated.shortest.unwrap_or(lifetime).min(lifetime));
                    stated.is_for_browsers |=
                        header == CACHE_CONTROL && name.eq_ignore_ascii_case(b"max-age");
                    continue;
                }
                _ => continue,
            };
            self.restrictions.insert(restriction);
        }
        stated
    }

    /// Writes the caching headers. Any that a format has put in `response` can only make them
    /// stricter.
    pub(super) fn write(mut self, response: &mut HeaderMap) {
        let own = self.read_directives(response).shortest;
        let own = own.or(response.contains_key(EXPIRES).then_some(0));
        self.max_age = own.into_iter().chain(self.max_age).min();
        self.read_vary(response);
        for name in CONTROLS.into_iter().chain(["expires"]) {
            response.remove(name);
        }
        let max_age = self.max_age.map(|age| if self.lacks_age { 0 } else { age });
        let restrictions = self.restrictions.into_iter().rev().map(str::to_owned);
        let directives = restrictions.chain(max_age.map(|age| format!("max-age={age}")));
        put_list(response, CACHE_CONTROL, directives.collect());
        if self.vary.contains("*") {
            response.insert(VARY, HeaderValue::from_static("*"));
        } else {
            put_list(response, VARY, self.vary.into_iter().collect());
        }
    }
}

/// Forbids caching, for a head that is sent before the calls have ended.
pub(super) fn forbid(response: &mut HeaderMap) {
    response.insert(CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
}

fn items<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let values = headers.get_all(name).into_iter();
    values.flat_map(|value| list(value.as_bytes()))
}

fn put_list(response: &mut HeaderMap, name: HeaderName, items: Vec<String>) {
    let value = HeaderValue::try_from(items.join(", ")).ok();
    response.extend(
        value
            .filter(|value| !value.is_empty())
            .map(|value| (name, value)),
    );
}
