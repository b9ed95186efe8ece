//! The calls of a batch that have not started yet.

use std::mem;
use std::sync::Arc;

use http::Request;

use super::builder::RequestBuilder;
use crate::body::Payload;
use crate::error::Refusal;
use crate::model::{Answer, CallInfo, Draft, ExpansionBudget, Filling, References};

/// Hands out each call's request once. A request is built as late as it can be, so that a batch
/// of ready calls holds one at a time.
pub(crate) struct Calls {
    states: Vec<State>,
    builder: RequestBuilder,
    late: Option<LateValues>,
}

/// What completes the calls that refer to others.
struct LateValues {
    references: Box<dyn References>,
    budget: Arc<ExpansionBudget>,
}

enum State {
    Written(Result<Draft, Refusal>),
    /// Built early, for a check.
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
            late: references.map(|references| LateValues {
                references,
                budget: Arc::new(budget),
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

    /// Why the call could not be read, if it could not.
    pub(crate) fn fault(&self, index: usize) -> Option<&Refusal> {
        match &self.states[index] {
            State::Written(Err(refusal)) => Some(refusal),
            _ => None,
        }
    }

    /// Whether the call needs values from other calls, and so is not known yet.
    #[inline]
    pub(crate) fn is_incomplete(&self, index: usize) -> bool {
        let late = self.late.as_ref();
        late.is_some_and(|late| late.references.is_incomplete(index))
    }

    /// Builds all requests now, with their references unfilled, and lends them out.
    pub(crate) fn lend(&mut self) -> Vec<Request<Payload>> {
        let mut requests = Vec::with_capacity(self.len());
        for index in 0..self.len() {
            let mut request = Request::default();
            let built = match &self.states[index] {
                State::Written(Ok(draft)) if self.is_incomplete(index) => {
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

    /// Takes back what [`lend`](Self::lend) gave.
    pub(crate) fn restore(&mut self, requests: Vec<Request<Payload>>) {
        for request in requests {
            let info = request.extensions().get::<CallInfo>();
            let state = info.map(|info| &mut self.states[info.index]);
            if let Some(state @ State::Taken) = state {
                *state = State::Built(Box::new(request));
            }
        }
    }

    /// Starts to complete a call whose parents have all succeeded. `None` if it needs nothing.
    #[inline]
    pub(crate) fn fill(&mut self, index: usize) -> Option<Filling> {
        if !self.is_incomplete(index) {
            return None;
        }
        let late = self.late.as_mut()?;
        let State::Written(Ok(draft)) = &mut self.states[index] else {
            return None;
        };
        let budget = Arc::clone(&late.budget);
        Some(late.references.fill(index, mem::take(draft), budget))
    }

    /// Takes the result of [`fill`](Self::fill).
    pub(crate) fn filled(&mut self, index: usize, draft: Result<Draft, Refusal>) {
        self.states[index] = State::Written(draft);
    }

    /// Makes the empty `request` that of a call that is complete.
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
        if let Some(late) = &mut self.late {
            let prefix = self.builder.prefix();
            late.references
                .resolved(index, prefix, request.uri().path());
        }
        Ok(())
    }

    /// Drops a call that will not run. Returns whether it was still here.
    pub(crate) fn discard(&mut self, index: usize) -> bool {
        let state = mem::replace(&mut self.states[index], State::Taken);
        !matches!(state, State::Taken)
    }

    /// Keeps what later calls need of an answer.
    #[inline]
    pub(crate) fn answered(&mut self, index: usize, answer: &Answer) {
        if let Some(late) = &mut self.late {
            late.references.keep(index, answer);
        }
    }
}
