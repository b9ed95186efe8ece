//! The responses to a batch's calls.

use std::fmt;
use std::ops::Index;

use bytes::Bytes;
use http::Response;

use super::call::OutgoingCall;

/// The responses to a batch's calls, in request order.
///
/// You can index it by position or by id. Indexing panics for a call that has no response, and
/// prints the whole batch. `Debug` shows one line for each call.
#[derive(Clone, Default)]
pub struct BatchResponse {
    pub(super) entries: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    id: Option<String>,
    /// The call's method and path.
    line: String,
    response: Option<Response<Bytes>>,
}

/// A response extension with the method and the path of its call.
#[derive(Clone)]
pub(super) struct CallLine(pub(super) String);

impl BatchResponse {
    pub(super) fn new(calls: &[OutgoingCall], responses: Vec<Option<Response<Bytes>>>) -> Self {
        let entry = |(call, mut response): (&OutgoingCall, Option<Response<Bytes>>)| {
            let line = call.line();
            if let Some(response) = &mut response {
                response.extensions_mut().insert(CallLine(line.clone()));
            }
            Entry {
                id: call.id.clone(),
                line,
                response,
            }
        };
        Self {
            entries: calls.iter().zip(responses).map(entry).collect(),
        }
    }

    /// Returns the number of calls, including those without a response.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Returns whether there are no calls.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns the response to the call at `index`, if there is such a call and it has a response.
    pub fn get(&self, index: usize) -> Option<&Response<Bytes>> {
        self.entries.get(index)?.response.as_ref()
    }

    /// Returns the response to the call with this id, if there is such a call and it has a
    /// response.
    pub fn by_id(&self, id: &str) -> Option<&Response<Bytes>> {
        self.get(
            self.entries
                .iter()
                .position(|entry| entry.id.as_deref() == Some(id))?,
        )
    }

    /// Returns each call's response, with `None` for a call that has none.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&Response<Bytes>>> {
        self.entries.iter().map(|entry| entry.response.as_ref())
    }

    /// Like [`iter`](Self::iter), but returns owned responses.
    pub fn into_vec(self) -> Vec<Option<Response<Bytes>>> {
        self.entries
            .into_iter()
            .map(|entry| entry.response)
            .collect()
    }
}

impl Index<usize> for BatchResponse {
    type Output = Response<Bytes>;

    #[track_caller]
    fn index(&self, index: usize) -> &Response<Bytes> {
        let Some(response) = self.get(index) else {
            panic!("no response at index {index} in {self:#?}")
        };
        response
    }
}

impl Index<&str> for BatchResponse {
    type Output = Response<Bytes>;

    #[track_caller]
    fn index(&self, id: &str) -> &Response<Bytes> {
        let Some(response) = self.by_id(id) else {
            panic!("no response for the id {id:?} in {self:#?}")
        };
        response
    }
}

impl fmt::Debug for BatchResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.entries).finish()
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.iter().try_for_each(|id| write!(f, "{id}: "))?;
        match &self.response {
            None => write!(f, "{} -> not answered", self.line),
            Some(response) => write!(
                f,
                "{} -> {} {:.200}",
                self.line,
                response.status(),
                String::from_utf8_lossy(response.body())
            ),
        }
    }
}
