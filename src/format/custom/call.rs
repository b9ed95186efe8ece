//! One call, as a custom format describes it.

use std::fmt;
use std::sync::Mutex;

use bytes::Bytes;
use http::{HeaderName, Response};

use crate::body::Payload;
use crate::error::Refusal;
use crate::model::Draft;
use crate::wire::head::trim;

/// A call that a [`CustomFormat`](super::CustomFormat) has read from an envelope.
///
/// Its methods take the client's text unchecked. If that text is not a valid HTTP request, the
/// call's slot gets 400 and the other calls still run.
#[derive(Debug)]
#[must_use]
pub struct Call {
    pub(super) draft: Result<Draft, Refusal>,
    pub(super) id: Option<String>,
    pub(super) parents: Vec<usize>,
    pub(super) group: Option<String>,
    pub(super) deferred: Option<Deferred>,
}

impl Call {
    /// Creates a call with a `method` in any case, and a `target` that is a path or a full URL.
    pub fn new(method: &str, target: &str) -> Self {
        let draft = Draft {
            target: Bytes::copy_from_slice(target.as_bytes()),
            ..Draft::default()
        };
        Self::of(Ok(draft)).change(|draft| draft.set_method(method))
    }

    /// Creates a call that does not run, and whose slot shows `refusal`.
    pub fn refused(refusal: Refusal) -> Self {
        Self::of(Err(refusal))
    }

    /// Creates a call that `make` builds later, from the responses of the calls at `indexes`.
    ///
    /// The call waits for those parents as with [`after`](Self::after), so `make` runs only if they
    /// have all succeeded. It gets their responses in the order of `indexes`. The call that it
    /// builds passes the same checks and limits as any other, and counts against
    /// `max_request_bytes`. If `make` panics, the slot gets 500.
    ///
    /// If the path that `make` builds has a `.` or `..` segment, even an escaped one, the slot gets
    /// 400. Check yourself that a value is not empty, because `/notes/{id}` would become `/notes/`.
    ///
    /// Set [`id`](Self::id), [`group`](Self::group) and `after` on the deferred call, and not on
    /// the call that `make` returns.
    ///
    /// ```
    /// use tower_http_batch::format::custom::Call;
    ///
    /// let read = Call::deferred([0], |responses| {
    ///     let location = responses[0].headers().get("location");
    ///     Call::new("GET", location.and_then(|url| url.to_str().ok()).unwrap_or("/"))
    /// });
    /// ```
    pub fn deferred(
        indexes: impl IntoIterator<Item = usize>,
        make: impl FnOnce(&[Response<Bytes>]) -> Call + Send + 'static,
    ) -> Self {
        let sources = Vec::from_iter(indexes);
        let mut call = Self::of(Ok(Draft::default()));
        call.parents.clone_from(&sources);
        call.deferred = Some(Deferred {
            sources,
            make: Mutex::new(Box::new(make)),
        });
        call
    }

    /// Adds a header. It replaces the envelope's header of that name, unless that name is pinned.
    pub fn header(self, name: &str, value: &str) -> Self {
        let value = Bytes::copy_from_slice(trim(value.as_bytes()));
        self.change(|draft| {
            if let Some(not_inherited) = &mut draft.not_inherited {
                not_inherited.headers.retain(|other| other != name);
            }
            Ok(draft.add_header(name.as_bytes(), value)?)
        })
    }

    /// Removes the header of this name from the call, including the value that it would inherit. A
    /// pinned header is not removed.
    pub fn without_header(mut self, name: &str) -> Self {
        // An invalid name cannot be among a request's headers, so there is nothing to remove.
        if let (Ok(draft), Ok(name)) = (&mut self.draft, HeaderName::try_from(name)) {
            draft.headers.retain(|(other, _)| *other != name);
            draft
                .not_inherited
                .get_or_insert_default()
                .headers
                .push(name);
        }
        self
    }

    /// Sets the body. Its `Content-Type` is never inherited, so add that as a header.
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        self.change(|draft| {
            draft.body = Payload::new(body.into());
            Ok(())
        })
    }

    /// Sets the id that handlers see in [`CallInfo`](crate::CallInfo).
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// Makes the call wait until the call at `index`, counted from 0, has succeeded. If that parent
    /// fails, this call gets 424. Success means a 2xx status. In a group, a 304 for a GET or a HEAD
    /// counts too.
    ///
    /// An index that is out of range, or a cycle, rejects the batch.
    pub fn after(mut self, index: usize) -> Self {
        self.parents.push(index);
        self
    }

    /// Puts the call in a group, whose calls run in order and succeed or fail together.
    ///
    /// The calls of a group must be adjacent. A group of several calls rejects the batch, unless
    /// the list or the layer has transactions.
    pub fn group(mut self, name: impl Into<String>) -> Self {
        self.group = Some(name.into());
        self
    }

    fn of(draft: Result<Draft, Refusal>) -> Self {
        Self {
            draft,
            id: None,
            parents: Vec::new(),
            group: None,
            deferred: None,
        }
    }

    pub(super) fn change(mut self, change: impl FnOnce(&mut Draft) -> Result<(), Refusal>) -> Self {
        self.draft = self
            .draft
            .and_then(|mut draft| change(&mut draft).map(|()| draft));
        self
    }
}

/// Returns how many bytes of `max_request_bytes` a call takes.
pub(super) fn size(draft: &Draft) -> usize {
    let headers = draft
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len());
    draft.target.len() + draft.body.len() + headers.sum::<usize>()
}

type Make = Box<dyn FnOnce(&[Response<Bytes>]) -> Call + Send>;

/// A call that will be built from its parents' responses.
pub(super) struct Deferred {
    /// The indexes of those parents.
    pub(super) sources: Vec<usize>,
    /// The mutex is there only to make the function `Sync`.
    pub(super) make: Mutex<Make>,
}

impl fmt::Debug for Deferred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Deferred").field(&self.sources).finish()
    }
}
