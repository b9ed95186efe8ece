//! A decoded batch: its calls, what each waits for and what it refers to.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;
use http::Method;

use super::dependencies::Dependencies;
use super::draft::Draft;
use super::info::Ids;
use super::outcome::BufferedResponse;
use crate::error::Refusal;

/// What a format may make of one envelope.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) calls: usize,
    pub(crate) request_bytes: usize,
    pub(crate) response_bytes: usize,
}

/// What a format makes of an envelope. Each later step takes its own part.
pub(crate) struct Plan {
    pub(crate) calls: Drafts,
    pub(crate) dependencies: Dependencies,
    pub(crate) targets: TargetRules,
    pub(crate) references: Option<Box<dyn References>>,
    pub(crate) budget: ExpansionBudget,
    /// Whether the format has an answer for no calls. In most, that is a mistake.
    pub(crate) may_be_empty: bool,
}

impl Plan {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            calls: Drafts::new(limits.calls),
            dependencies: Dependencies::default(),
            targets: TargetRules::default(),
            references: None,
            may_be_empty: false,
            budget: ExpansionBudget::new(limits.request_bytes),
        }
    }
}

/// The calls of a batch in request order, and their ids.
pub(crate) struct Drafts {
    /// A call that could not be read is refused in its slot.
    pub(crate) list: Vec<Result<Draft, Refusal>>,
    pub(crate) ids: Ids,
    limit: usize,
}

impl Drafts {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            list: Vec::new(),
            ids: Ids::default(),
            limit,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    /// Makes room for as many calls as the envelope is likely to hold.
    pub(crate) fn reserve(&mut self, calls: usize) {
        let calls = calls.min(self.limit);
        self.list.reserve(calls);
        self.ids.reserve(calls);
    }

    /// Forgets the calls, so that they can be read again.
    #[cfg(feature = "json")]
    pub(crate) fn clear(&mut self) {
        *self = Self::new(self.limit);
    }

    /// The index of the next call. Fails at the first call over the limit, so that a decoder
    /// reads no further.
    #[inline]
    pub(crate) fn next_index(&self) -> Result<usize, Refusal> {
        self.check_count(self.len() + 1)?;
        Ok(self.len())
    }

    /// Fails if a batch of this many calls is over the limit.
    #[inline]
    pub(crate) fn check_count(&self, calls: usize) -> Result<(), Refusal> {
        if calls > self.limit {
            return Err(Refusal::too_many_calls(self.limit));
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, id: Option<&[u8]>, call: Result<Draft, Refusal>) {
        self.ids.push(id);
        self.list.push(call);
    }
}

/// An endpoint's rules for its calls' targets.
#[derive(Clone, Debug, Default)]
pub(crate) struct TargetRules {
    pub(crate) root: Root,
    pub(crate) paths_only: bool,
    pub(crate) one_api: bool,
    /// Whether a target may start with a version, in place of the one that its base ends in.
    pub(crate) versions: bool,
    /// The query that calls inherit, where that is not the envelope's own.
    pub(crate) query: Option<Vec<u8>>,
}

/// Where `/a` and `a` start.
#[derive(Clone, Debug, Default)]
pub(crate) enum Root {
    /// `/a` at the host's root, `a` in the endpoint's directory.
    #[default]
    Standard,
    /// Both in the endpoint's directory.
    #[cfg(feature = "odata")]
    Directory,
    /// Both under this path, which starts and ends with a slash.
    Path(Arc<str>),
}

impl Root {
    pub(crate) fn path(path: &str) -> Self {
        match path.trim_matches('/') {
            "" => Self::Path("/".into()),
            path => Self::Path(format!("/{path}/").into()),
        }
    }
}

/// How many more bytes a batch's shared parameters and references may expand to.
#[derive(Debug)]
pub(crate) struct ExpansionBudget {
    left: AtomicUsize,
    limit: usize,
}

impl ExpansionBudget {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            left: AtomicUsize::new(limit),
            limit,
        }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// Takes back what was paid for bytes that are not kept.
    #[cfg(feature = "json")]
    pub(crate) fn refund(&self, bytes: usize) {
        self.left.fetch_add(bytes, Relaxed);
    }

    /// Pays for `bytes` before they are made. `cause` is plural, such as "references".
    #[inline]
    pub(crate) fn spend(&self, bytes: usize, cause: &str) -> Result<(), Refusal> {
        let pay = |left: usize| left.checked_sub(bytes);
        if self.left.fetch_update(Relaxed, Relaxed, pay).is_ok() {
            return Ok(());
        }
        let message = format!("{cause} expand past the limit of {} bytes", self.limit);
        Err(Refusal::too_large(message))
    }
}

/// A call that is being completed. That may be long work, so it can yield.
pub(crate) type Filling = BoxFuture<'static, Result<Draft, Refusal>>;

/// A format's way to complete the calls that it could not make whole when it decoded them.
pub(crate) trait References: Send {
    /// Whether the call still has to be [filled](Self::fill).
    fn is_incomplete(&self, call: usize) -> bool;

    /// Whether an incomplete call has a method and a target that a batch check can be shown.
    fn has_outlines(&self) -> bool {
        true
    }

    /// How many bytes of the call's body will be shared with other calls. Each handler may copy
    /// them, so they cost memory for as long as the call runs.
    fn shared_bytes(&self, _call: usize) -> usize {
        0
    }

    /// Sees each call's method, and its path as clients know it: the `prefix` that is stripped, and the `rest`.
    fn resolved(&mut self, _call: usize, _method: &Method, _prefix: &str, _rest: &str) {}

    /// Sees each answer, and keeps what later calls need of it.
    fn keep(&mut self, call: usize, response: &BufferedResponse);

    /// Completes a call whose parents have all succeeded.
    fn fill(&mut self, call: usize, draft: Draft, budget: Arc<ExpansionBudget>) -> Filling;
}
