//! Decides which requests can be calls. A request that a batch would change in any way goes alone.

use http::header::{HOST, PROXY_AUTHORIZATION};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Uri};

use crate::client::call::{OutgoingCall, reason_against_call};
use crate::client::format::Format;
use crate::client::links::{entity_references, service_root};
use crate::client::request::BatchRequest;
use crate::request::{Pinned, inherited_headers};
use crate::wire::entity::ServiceRoot;
use crate::wire::reference::may_hold_reference;

/// This is well within the size that a server accepts for a call's head.
const MAX_HEAD_BYTES: usize = 32 * 1024;
const MAX_HEADERS: usize = 100;

pub(super) const NO_ENDPOINT: &str = "the server had no batch endpoint a short while ago";

/// The endpoint to which batches are sent.
pub(super) struct Endpoint {
    /// `None` if the template's URI is not valid. No request is for this endpoint then.
    uri: Option<Uri>,
    /// The headers that each request gets from the template.
    headers: HeaderMap,
    pub(super) root: ServiceRoot,
}

impl Endpoint {
    pub(super) fn of(template: &BatchRequest) -> Self {
        let mut headers = inherited_headers(&template.headers, &Method::POST, &Pinned::default());
        // A request that goes alone has to pass the same proxy as an envelope.
        for value in template.headers.get_all(PROXY_AUTHORIZATION) {
            headers.append(PROXY_AUTHORIZATION, value.clone());
        }
        Self {
            uri: template.uri.parse().ok(),
            headers,
            root: service_root(&template.uri),
        }
    }

    pub(super) fn has_host_of(&self, request: &Parts) -> bool {
        let Some(own) = &self.uri else { return false };
        let host = self.headers.get(HOST).map(|host| host.as_bytes());
        let host = host.or(own
            .authority()
            .map(|authority| authority.as_str().as_bytes()));
        let is_own = |other: &[u8]| host.is_some_and(|host| host.eq_ignore_ascii_case(other));
        own.scheme() == request.uri.scheme()
            && own.authority() == request.uri.authority()
            && request
                .headers
                .get_all(HOST)
                .iter()
                .all(|other| is_own(other.as_bytes()))
    }

    /// Returns why a request for this host would be served differently as a call, if it would.
    pub(super) fn reason_to_go_alone(&self, request: &Parts) -> Option<&'static str> {
        let path = request.uri.path();
        // A call takes pinned headers only from its envelope.
        let is_pinned = |name: &HeaderName| name != HOST && Pinned::default().contains(name);
        if request.method == Method::HEAD {
            Some("a slot cannot state the length of the body that a HEAD response leaves out")
        } else if !request.extensions.is_empty() {
            Some("it has extensions")
        } else if !path.starts_with('/') {
            Some("a batch would change its path")
        } else if self.uri.as_ref().is_some_and(|own| own.path() == path) {
            Some("it is for the endpoint itself")
        } else if request.headers.len() > MAX_HEADERS || head_size(request) > MAX_HEAD_BYTES {
            Some("its head is too large")
        } else if request.headers.keys().any(is_pinned) {
            Some("a call cannot set one of its headers")
        } else {
            reason_against_call(request)
        }
    }

    /// Gives a request for this host the headers that it would have inherited as a call.
    pub(super) fn add_template_headers(&self, request: &mut HeaderMap) {
        for name in self.headers.keys() {
            if !request.contains_key(name) {
                for value in self.headers.get_all(name) {
                    let _ = request.try_append(name, value.clone());
                }
            }
        }
    }
}

/// Returns about how many bytes a request's head takes in a batch, with its framing.
pub(super) fn head_size(request: &Parts) -> usize {
    let headers = request
        .headers
        .iter()
        .map(|(name, value)| 24 + name.as_str().len() + value.len());
    let target = request
        .uri
        .path_and_query()
        .map_or(0, |target| target.as_str().len());
    160 + target + headers.sum::<usize>()
}

/// Returns whether `format` brings `call` to the handler unchanged. Above all, none of its text may
/// be read as a reference to another caller's response.
pub(super) fn carries(format: Format, root: &ServiceRoot, call: &OutgoingCall) -> bool {
    let can = format.abilities();
    if can.entity_references && !entity_references(call, root).is_empty() {
        return false;
    }
    if can.value_references && call.texts().any(may_hold_reference) {
        return false;
    }
    format.keeps(call)
}
