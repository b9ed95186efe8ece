//! The calls of a batch that have not started yet.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use http::Request;

use super::builder::RequestBuilder;
use crate::body::Payload;
use crate::error::Refusal;
use crate::model::{CallInfo, Draft, ExpansionBudget, Filling, Outcome, References};

/// Hands out each call's request once. A request is built as late as possible, so a batch whose
/// handlers never wait holds only one at a time.
pub(crate) struct Calls {
    states: Vec<State>,
    builder: RequestBuilder,
    pending: Option<PendingReferences>,
    /// This is empty unless [`record_paths`](Self::record_paths) was called.
    paths: Vec<String>,
}

/// The state that is needed to complete the calls which refer to other calls.
struct PendingReferences {
    references: Box<dyn References>,
    budget: Arc<ExpansionBudget>,
    /// How many shared bytes each running call holds, by call index.
    shared: HashMap<usize, usize>,
    shared_total: usize,
}

enum State {
    Written(Result<Draft, Refusal>),
    /// The request was built early, for a check.
    Built(Box<Request<Payload>>),
    Taken,
}

impl Calls {
    pub(crate) fn new(
        drafts: Vec<Result<Draft, Refusal>>,
        builder: RequestBuilder,
        references: Option<Box<dyn References>>,
        budget: ExpansionBudget,
    ) -> Result<Self, Refusal> {
        let copied = builder.inherited_query_len().saturating_mul(drafts.len());
        budget.spend(copied, "inherited query parameters")?;
        Ok(Self {
            states: drafts.into_iter().map(State::Written).collect(),
            builder,
            paths: Vec::new(),
            pending: references.map(|references| PendingReferences {
                references,
                budget: Arc::new(budget),
                shared: HashMap::new(),
                shared_total: 0,
            }),
        })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.states.len()
    }

    #[inline]
    pub(crate) fn builder(&self) -> &RequestBuilder {
        &self.builder
    }

    /// Makes each call record its [path](Self::path), and returns the envelope's path.
    /// `forward_cookies` needs both to give a cookie its default `Path`.
    pub(crate) fn record_paths(&mut self) -> String {
        self.paths.resize(self.len(), String::new());
        [self.builder.prefix(), self.builder.envelope().uri.path()].concat()
    }

    /// Returns the recorded path of a call that has started, with the prefix that clients use.
    pub(crate) fn path(&self, index: usize) -> &str {
        self.paths.get(index).map_or("", String::as_str)
    }

    /// Returns why the call could not be read, if it is malformed.
    pub(crate) fn refusal(&self, index: usize) -> Option<&Refusal> {
        match &self.states[index] {
            State::Written(Err(refusal)) => Some(refusal),
            _ => None,
        }
    }

    /// Returns whether the call still needs values from other calls.
    #[inline]
    pub(crate) fn is_incomplete(&self, index: usize) -> bool {
        let pending = self.pending.as_ref();
        pending.is_some_and(|pending| pending.references.is_incomplete(index))
    }

    /// Returns whether the shared bodies of this call and the running calls fit within the request
    /// limit.
    #[inline]
    pub(crate) fn has_memory_for(&self, index: usize) -> bool {
        self.pending.as_ref().is_none_or(|pending| {
            pending.shared_total + pending.references.shared_bytes(index) <= pending.budget.limit()
        })
    }

    /// Builds all requests now, with their references unfilled, so that `check_batch` can see them.
    pub(crate) fn build_all(&mut self) -> Vec<Request<Payload>> {
        let mut requests = Vec::with_capacity(self.len());
        for index in 0..self.len() {
            let mut request = Request::default();
            let built = match &self.states[index] {
                State::Written(Ok(draft)) if self.is_incomplete(index) => {
                    if self
                        .pending
                        .as_ref()
                        .is_some_and(|pending| !pending.references.can_build_before_filling())
                    {
                        continue;
                    }
                    self.builder.build(index, draft.clone(), &mut request)
                }
                _ => self.take(index, &mut request).inspect_err(|refusal| {
                    self.states[index] = State::Written(Err(refusal.clone()));
                }),
            };
            if built.is_ok() {
                requests.push(request);
            }
        }
        requests
    }

    /// Takes back the requests that [`build_all`](Self::build_all) returned.
    pub(crate) fn put_back_all(&mut self, requests: Vec<Request<Payload>>) {
        for request in requests {
            let info = request.extensions().get::<CallInfo>();
            let index = info.map(|info| info.index);
            // The requests of incomplete calls were only copies.
            if let Some(index) = index.filter(|&index| !self.is_incomplete(index)) {
                self.put_back(index, request);
            }
        }
    }

    /// Starts to complete a call whose parents have all succeeded. Returns `None` if it is already
    /// complete.
    #[inline]
    pub(crate) fn fill(&mut self, index: usize) -> Option<Filling> {
        if !self.is_incomplete(index) {
            return None;
        }
        let pending = self.pending.as_mut()?;
        let State::Written(Ok(draft)) = &mut self.states[index] else {
            return None;
        };
        let shared = pending.references.shared_bytes(index);
        pending.shared.insert(index, shared);
        pending.shared_total += shared;
        let budget = Arc::clone(&pending.budget);
        Some(pending.references.fill(index, mem::take(draft), budget))
    }

    /// Stores the result of [`fill`](Self::fill).
    pub(crate) fn filled(&mut self, index: usize, draft: Result<Draft, Refusal>) {
        self.states[index] = State::Written(draft);
    }

    /// Builds the request of a complete call in the empty `request`.
    #[inline]
    pub(crate) fn take(
        &mut self,
        index: usize,
        request: &mut Request<Payload>,
    ) -> Result<(), Refusal> {
        match mem::replace(&mut self.states[index], State::Taken) {
            State::Written(draft) => self.builder.build(index, draft?, request)?,
            State::Built(built) => *request = *built,
            State::Taken => return Err(Refusal::internal("it was started twice")),
        }
        if let Some(path) = self.paths.get_mut(index) {
            *path = [self.builder.prefix(), request.uri().path()].concat();
        }
        if let Some(pending) = &mut self.pending {
            let prefix = self.builder.prefix();
            pending
                .references
                .resolved(index, request.method(), prefix, request.uri().path());
        }
        Ok(())
    }

    /// Takes back a request that was built before the call could start.
    pub(crate) fn put_back(&mut self, index: usize, request: Request<Payload>) {
        self.states[index] = State::Built(Box::new(request));
    }

    /// Drops a call that will not run. Returns whether it had not been taken yet.
    pub(crate) fn discard(&mut self, index: usize) -> bool {
        let state = mem::replace(&mut self.states[index], State::Taken);
        !matches!(state, State::Taken)
    }

    /// Keeps what later calls need from an outcome.
    #[inline]
    pub(crate) fn ended(&mut self, index: usize, outcome: &Outcome) {
        let Some(pending) = &mut self.pending else {
            return;
        };
        pending.shared_total -= pending.shared.remove(&index).unwrap_or(0);
        if let Outcome::Responded(response) = outcome {
            pending.references.keep(index, response);
        }
    }
}
