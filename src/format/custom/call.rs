//! One call, as a format of the user's own describes it.

use std::fmt;
use std::sync::Mutex;

use bytes::Bytes;
use http::{HeaderName, Response};

use crate::body::Payload;
use crate::error::Refusal;
use crate::model::Draft;
use crate::wire::head::trim;

/// A call that has been read from an envelope.
///
/// It takes the client's text as it is. If that makes no HTTP request, the call's slot gets 400 and
/// the other calls still run.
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
    /// A call with a `method` in any case, and a `target` that is a path or a full URL.
    pub fn new(method: &str, target: &str) -> Self {
        let draft = Draft {
            target: Bytes::copy_from_slice(target.as_bytes()),
            ..Draft::default()
        };
        Self::of(Ok(draft)).change(|draft| draft.set_method(method))
    }

    /// A call that does not run, and whose slot shows `refusal`.
    pub fn refused(refusal: Refusal) -> Self {
        Self::of(Err(refusal))
    }

    /// A call that `make` makes from the answers of the calls at `indexes`, in that order.
    ///
    /// It waits for those calls as by [`after`](Self::after), so `make` runs only if they have all
    /// succeeded. What it makes passes the call checks and limits as any call does, and counts
    /// against the limit on a request's bytes. A panic gives the slot 500.
    ///
    /// A `.` or `..` segment in the path that it makes gives the slot 400, even if it is escaped.
    /// Check yourself that a value is not empty, because `/notes/{id}` would become `/notes/`.
    ///
    /// Set [`id`](Self::id), [`group`](Self::group) and `after` on the deferred call, and not on the
    /// one that is made.
    ///
    /// ```
    /// use tower_http_batch::format::custom::Call;
    ///
    /// let read = Call::deferred([0], |answers| {
    ///     let location = answers[0].headers().get("location");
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

    /// Adds a header, which hides the envelope's of that name unless those are pinned.
    pub fn header(self, name: &str, value: &str) -> Self {
        let value = Bytes::copy_from_slice(trim(value.as_bytes()));
        self.change(|draft| {
            if let Some(not_inherited) = &mut draft.not_inherited {
                not_inherited.headers.retain(|other| other != name);
            }
            Ok(draft.add_header(name.as_bytes(), value)?)
        })
    }

    /// Leaves the call with no header of this name, as for one that is the envelope's alone. A
    /// pinned header stays.
    pub fn without_header(mut self, name: &str) -> Self {
        // No request has a header whose name is not valid.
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

    /// Makes the call wait until the one at `index`, counted from 0, has answered 2xx. If that
    /// fails, this one gets 424.
    ///
    /// An index out of range, or a cycle, refuses the batch.
    pub fn after(mut self, index: usize) -> Self {
        self.parents.push(index);
        self
    }

    /// Puts the call in a group, whose calls run in order and succeed or fail together.
    ///
    /// They must be adjacent. A group of several refuses the batch, unless the list or the
    /// layer has transactions.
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

/// What a call counts for against the limit on a request's bytes.
pub(super) fn size(draft: &Draft) -> usize {
    let headers = draft
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len());
    draft.target.len() + draft.body.len() + headers.sum::<usize>()
}

type Make = Box<dyn FnOnce(&[Response<Bytes>]) -> Call + Send>;

/// A call that is still to be made.
pub(super) struct Deferred {
    /// The calls whose answers it is made from.
    pub(super) sources: Vec<usize>,
    /// The mutex only makes it `Sync`.
    pub(super) make: Mutex<Make>,
}

impl fmt::Debug for Deferred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Deferred").field(&self.sources).finish()
    }
}
