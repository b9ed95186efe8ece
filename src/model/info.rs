//! What a handler can find out about the batch that its request came in.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use http::Uri;

/// A request extension that describes a call's batch. Every call has it, and no other request does.
///
/// ```
/// use axum::Extension;
/// use tower_http_batch::CallInfo;
///
/// async fn handler(call: Option<Extension<CallInfo>>) -> String {
///     match call {
///         Some(call) => format!("call {} of {}", call.index() + 1, call.batch_size()),
///         None => "sent alone".to_owned(),
///     }
/// }
/// ```
#[doc(alias = "sub-request")]
#[derive(Clone)]
pub struct CallInfo {
    pub(crate) index: usize,
    pub(crate) batch: Arc<BatchInfo>,
}

/// What all calls of a batch have in common.
#[derive(Debug)]
pub(crate) struct BatchInfo {
    pub(crate) format: &'static str,
    pub(crate) uri: Uri,
    pub(crate) ids: Ids,
}

impl CallInfo {
    /// Returns the call's index in the batch, starting at 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Returns the id that the client gave the call, as written: its `Content-ID`, `name` or `id`.
    ///
    /// Returns `None` if the call has no id, or if the id is not UTF-8.
    pub fn id(&self) -> Option<&str> {
        std::str::from_utf8(self.batch.ids.get(self.index)?).ok()
    }

    /// Returns the number of calls in the batch.
    pub fn batch_size(&self) -> usize {
        self.batch.ids.len()
    }

    /// Returns the envelope's URI with its query, which is what a signature on the batch covers.
    ///
    /// It includes the prefix of an axum router that the layer is nested in.
    pub fn batch_uri(&self) -> &Uri {
        &self.batch.uri
    }
}

// The URI is left out, because its query may hold a token.
impl fmt::Debug for CallInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallInfo")
            .field("index", &self.index)
            .field("id", &self.id())
            .field("batch_size", &self.batch_size())
            .finish_non_exhaustive()
    }
}

/// For each call, the id that the client gave it.
///
/// Ids are short, so they are copied into one buffer. That is cheaper than reference-counted
/// slices, and a handler that keeps a [`CallInfo`](super::CallInfo) does not keep the envelope's
/// body alive.
#[derive(Debug, Default)]
pub(crate) struct Ids {
    text: Vec<u8>,
    spans: Vec<Option<Range<usize>>>,
}

impl Ids {
    pub(super) fn reserve(&mut self, calls: usize) {
        self.spans.reserve(calls);
    }

    #[inline]
    pub(super) fn push(&mut self, id: Option<&[u8]>) {
        let start = self.text.len();
        self.spans.push(id.map(|id| {
            self.text.extend_from_slice(id);
            start..self.text.len()
        }));
    }

    /// Returns the number of calls, including those without an id.
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub(crate) fn get(&self, call: usize) -> Option<&[u8]> {
        self.spans[call].clone().map(|span| &self.text[span])
    }

    /// Returns whether every call has an id that no other call has.
    pub(crate) fn are_unique(&self) -> bool {
        let mut seen = HashSet::with_capacity(self.len());
        (0..self.len()).all(|call| self.get(call).is_some_and(|id| seen.insert(id)))
    }

    /// Iterates over the ids and the indexes of their calls.
    #[cfg(feature = "json")]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], usize)> {
        (0..self.len()).filter_map(|call| Some((self.get(call)?, call)))
    }
}
