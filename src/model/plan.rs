//! A decoded batch: its calls, their dependencies and their references.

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

/// The limits that a format has to respect while it decodes one envelope.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) calls: usize,
    pub(crate) request_bytes: usize,
    pub(crate) response_bytes: usize,
}

/// The result of decoding an envelope. Each later step takes the part that it needs.
pub(crate) struct Plan {
    pub(crate) calls: Drafts,
    pub(crate) dependencies: Dependencies,
    pub(crate) targets: TargetRules,
    pub(crate) references: Option<Box<dyn References>>,
    pub(crate) budget: ExpansionBudget,
    /// Whether the format accepts a batch without calls. In most formats, that is an error.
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
    /// A call that could not be read is an `Err`, and is rejected in its slot.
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

    /// Reserves space for as many calls as the envelope is likely to hold.
    pub(crate) fn reserve(&mut self, calls: usize) {
        let calls = calls.min(self.limit);
        self.list.reserve(calls);
        self.ids.reserve(calls);
    }

    /// Removes all calls, so that the envelope can be decoded again.
    #[cfg(feature = "json")]
    pub(crate) fn clear(&mut self) {
        *self = Self::new(self.limit);
    }

    /// Returns the index of the next call. It fails at the first call over the limit, so that a
    /// decoder reads no further.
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

/// An endpoint's rules for the request targets of its calls.
#[derive(Clone, Debug, Default)]
pub(crate) struct TargetRules {
    pub(crate) root: Root,
    pub(crate) paths_only: bool,
    pub(crate) one_api: bool,
    /// Whether a target may start with a version that replaces the version at the end of its base
    /// path.
    pub(crate) versions: bool,
    /// The query that calls inherit, if it differs from the envelope's query.
    pub(crate) query: Option<Vec<u8>>,
}

/// Where `/a` and `a` start.
#[derive(Clone, Debug, Default)]
pub(crate) enum Root {
    /// `/a` starts at the host's root, and `a` in the endpoint's directory.
    #[default]
    Standard,
    /// Both start in the endpoint's directory.
    #[cfg(feature = "odata")]
    Directory,
    /// Both start under this path, which begins and ends with a slash.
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

/// Limits how many bytes a batch's references and shared parameters may expand to.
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

    /// Gives back bytes that were charged but are not kept.
    #[cfg(feature = "json")]
    pub(crate) fn refund(&self, bytes: usize) {
        self.left.fetch_add(bytes, Relaxed);
    }

    /// Charges `bytes` before they are allocated. `cause` is a plural noun for the error message,
    /// such as "references".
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

/// A future that fills in a call's references. That can be a lot of work, so it may yield.
pub(crate) type Filling = BoxFuture<'static, Result<Draft, Refusal>>;

/// Completes the calls that a format could not complete while decoding, because they depend on
/// other calls' responses.
pub(crate) trait References: Send {
    /// Returns whether the call still has to be [filled](Self::fill).
    fn is_incomplete(&self, call: usize) -> bool;

    /// Returns whether an incomplete call already has a method and a target that `check_batch` can
    /// be shown.
    fn can_build_before_filling(&self) -> bool {
        true
    }

    /// Returns how many bytes of the call's body will be shared with other calls. Each handler may
    /// copy them, so they cost memory for as long as the call runs.
    fn shared_bytes(&self, _call: usize) -> usize {
        0
    }

    /// Is told each call's method and its public path, which is the stripped `prefix` followed by
    /// `rest`.
    fn resolved(&mut self, _call: usize, _method: &Method, _prefix: &str, _rest: &str) {}

    /// Is shown each response, and keeps what later calls need from it.
    fn keep(&mut self, call: usize, response: &BufferedResponse);

    /// Completes a call whose parents have all succeeded.
    fn fill(&mut self, call: usize, draft: Draft, budget: Arc<ExpansionBudget>) -> Filling;
}
