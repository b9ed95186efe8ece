//! A call that the client sends, and the slot that it gets back.

use bytes::Bytes;
use http::{Request, Response};

use crate::error::Refusal;

#[derive(Clone, Debug)]
pub(super) struct OutgoingCall {
    pub(super) request: Request<Bytes>,
    /// The request's URI, or a relative target that `Uri` cannot hold.
    pub(super) target: String,
    pub(super) id: Option<String>,
    /// The ids of the calls that it waits for.
    pub(super) after: Vec<String>,
    pub(super) group: Option<String>,
}

impl OutgoingCall {
    pub(super) fn new(request: Request<Bytes>) -> Self {
        let target = request.uri().to_string();
        Self::with_target(request, target)
    }

    pub(super) fn with_target(request: Request<Bytes>, target: String) -> Self {
        Self {
            target,
            request,
            id: None,
            after: Vec::new(),
            group: None,
        }
    }

    /// Returns the method and the path. The query is left out, because it may hold a token.
    pub(super) fn line(&self) -> String {
        let path = match self.request.uri().scheme() {
            Some(_) => self.request.uri().path(),
            None => self.target.split('?').next().unwrap_or_default(),
        };
        [self.request.method().as_str(), " ", path].concat()
    }

    /// Returns the texts in which a reference to a value can appear.
    pub(super) fn texts(&self) -> impl Iterator<Item = &[u8]> {
        let headers = self.request.headers().values();
        [self.target.as_bytes(), self.request.body()]
            .into_iter()
            .chain(headers.map(|value| value.as_bytes()))
    }

    #[cfg(feature = "tokio")]
    pub(super) fn may_write(&self) -> bool {
        crate::model::may_write(self.request.method(), self.request.headers().keys())
    }

    pub(super) fn is_grouped_with(&self, other: &Self) -> bool {
        self.group.is_some() && self.group == other.group
    }
}

/// Returns why a request cannot be a call in any format, if it cannot.
#[cfg(any(feature = "axum", feature = "tokio"))]
pub(super) fn reason_against_call(request: &http::request::Parts) -> Option<&'static str> {
    use http::header::{ACCEPT, CONNECTION, UPGRADE};

    use crate::request::is_for_next_hop;
    use crate::wire::{head::named_by_connection, list, media::MediaType, uri::dot_segments};

    let accepted = request.headers.get_all(ACCEPT).iter();
    let mut accepted = accepted.flat_map(|value| list(value.as_bytes()));
    let mut of_connection = named_by_connection(request.headers.get_all(CONNECTION));
    if request.method == http::Method::CONNECT || request.headers.contains_key(UPGRADE) {
        Some("a call has no connection to upgrade")
    } else if request.headers.keys().any(is_for_next_hop) {
        Some("a call loses `Expect` and `Proxy-Authorization`")
    } else if of_connection.any(|name| request.headers.contains_key(name)) {
        Some("a call loses the headers that `Connection` names")
    } else if accepted.any(|range| MediaType::new(range).is("text/event-stream")) {
        Some("it accepts an event stream, which a slot cannot hold")
    } else if dot_segments(request.uri.path().as_bytes()) > 0 {
        Some("a batch would resolve the dot segments of its path")
    } else if request.method.as_str().contains(char::is_lowercase) {
        Some("a batch would make its method upper case")
    } else {
        None
    }
}

pub(super) struct Slot {
    pub(super) id: Option<String>,
    /// This is `None` for `null`, and an error for a slot that cannot be read.
    pub(super) response: Result<Option<Response<Bytes>>, Refusal>,
}
