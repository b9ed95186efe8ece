//! OData's version and preference headers, in the envelope and in its response.

use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;

use super::rules::{Rules, Selector};
use crate::format::Head;
use crate::wire::form;

const VERSION: &str = "odata-version";
const MAX_VERSION: &str = "odata-maxversion";

pub(super) fn is_version_4(request: &HeaderMap) -> bool {
    let mut versions = [VERSION, MAX_VERSION]
        .into_iter()
        .filter_map(|name| request.get(name));
    versions.any(is_4)
}

fn is_4(version: &HeaderValue) -> bool {
    version == "4" || version.as_bytes().starts_with(b"4.")
}

/// Adds the version header to a response. It repeats the request's version if there is one.
pub(super) fn put_version(rules: Rules, request: &HeaderMap, response: &mut HeaderMap) {
    if rules.version_2 {
        response.insert("dataserviceversion", HeaderValue::from_static("2.0"));
    }
    let default = (!rules.version_2).then_some(HeaderValue::from_static("4.0"));
    if let Some(version) = request.get(VERSION).cloned().or(default) {
        response.insert(VERSION, version);
    }
}

impl Selector {
    pub(super) fn selects(self, head: Head<'_>) -> bool {
        let last = head.uri.path().rsplit('/').next().unwrap_or_default();
        let is_wanted = |pair: form::Pair<'_>| {
            pair.name() == self.name.as_bytes() && pair.value() == self.value.as_bytes()
        };
        percent_decode_str(last).eq(*b"$batch") || form::pairs(head.query()).any(is_wanted)
    }
}

pub(super) struct Stop {
    stops_at_error: bool,
    status: Option<StatusCode>,
}

impl Stop {
    pub(super) fn new(stops_at_error: bool) -> Self {
        Self {
            stops_at_error,
            status: None,
        }
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.status.is_some()
    }

    pub(super) fn note_error(&mut self, status: StatusCode) {
        // The calls that were rolled back come before the error that caused the rollback.
        let is_open = matches!(self.status, None | Some(StatusCode::FAILED_DEPENDENCY));
        if self.stops_at_error && is_open {
            self.status = Some(status);
        }
    }

    pub(super) fn put_status(&self, rules: Rules, envelope: &mut Parts) {
        if !rules.status_of_error {
            return;
        }
        if let Some(status) = self.status {
            // A redirect fails a change set too, but it must not become the envelope's status.
            envelope.status = status.max(StatusCode::BAD_REQUEST);
        }
    }
}
