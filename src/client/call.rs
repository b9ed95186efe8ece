//! A call on its way out, and its answer on its way back.

use bytes::Bytes;
use http::{Request, Response};

#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) request: Request<Bytes>,
    /// The request's URI, or a relative target that `Uri` cannot hold.
    pub(super) target: String,
    pub(super) id: Option<String>,
    /// The ids of the calls that it waits for.
    pub(super) after: Vec<String>,
    pub(super) group: Option<String>,
}

impl Call {
    pub(super) fn new(request: Request<Bytes>) -> Self {
        Self {
            target: request.uri().to_string(),
            request,
            id: None,
            after: Vec::new(),
            group: None,
        }
    }

    /// The method and the target without its query, which may hold a token.
    pub(super) fn line(&self) -> String {
        let path = match self.request.uri().scheme() {
            Some(_) => self.request.uri().path(),
            None => self.target.split('?').next().unwrap_or_default(),
        };
        [self.request.method().as_str(), " ", path].concat()
    }

    /// The places where a reference to a value can stand.
    pub(super) fn texts(&self) -> impl Iterator<Item = &[u8]> {
        let headers = self.request.headers().values();
        [self.target.as_bytes(), self.request.body()]
            .into_iter()
            .chain(headers.map(|value| value.as_bytes()))
    }

    pub(super) fn is_grouped_with(&self, other: &Self) -> bool {
        self.group.is_some() && self.group == other.group
    }
}

pub(super) struct Slot {
    pub(super) id: Option<String>,
    /// `None` for `null`.
    pub(super) answer: Option<Response<Bytes>>,
}
