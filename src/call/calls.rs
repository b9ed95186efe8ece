//! The calls of a batch that have not started yet.

use std::mem;

use http::Request;

use super::{Answer, Budget, Draft, Plan, Preparer, References};
use crate::body::Payload;
use crate::error::Refusal;

/// Hands out each call's request once. A request is built as late as it can be, so that a batch
/// of ready calls holds one at a time.
pub(crate) struct Calls {
    states: Vec<State>,
    /// The requests that were built early, for a check of the whole batch.
    built: Vec<Request<Payload>>,
    preparer: Preparer,
    references: Option<Box<dyn References>>,
    budget: Budget,
}

enum State {
    Written(Result<Draft, Refusal>),
    /// The request's place in `built`.
    Built(Result<usize, Refusal>),
    Taken,
}

impl Calls {
    pub(crate) fn new(plan: Plan, preparer: Preparer) -> Self {
        Self {
            states: plan.calls.into_iter().map(State::Written).collect(),
            built: Vec::new(),
            preparer,
            references: plan.references,
            budget: plan.budget,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.states.len()
    }

    #[inline]
    pub(crate) fn preparer(&self) -> &Preparer {
        &self.preparer
    }

    /// Why the call could not be read, if it could not.
    pub(crate) fn fault(&self, index: usize) -> Option<&Refusal> {
        match &self.states[index] {
            State::Written(Err(refusal)) => Some(refusal),
            _ => None,
        }
    }

    /// Builds all requests now, with their references unfilled, and lends them out.
    pub(crate) fn lend(&mut self) -> Vec<Request<Payload>> {
        let mut requests = Vec::with_capacity(self.len());
        for (index, state) in self.states.iter_mut().enumerate() {
            let State::Written(Ok(draft)) = state else {
                continue;
            };
            if self.references.is_some() {
                requests.extend(self.preparer.prepare(index, draft.clone()));
            } else {
                let request = self.preparer.prepare(index, mem::take(draft));
                *state = State::Built(request.map(|request| {
                    requests.push(request);
                    requests.len() - 1
                }));
            }
        }
        requests
    }

    /// Takes back what [`lend`](Self::lend) gave.
    pub(crate) fn restore(&mut self, requests: Vec<Request<Payload>>) {
        if self.references.is_none() {
            self.built = requests;
        }
    }

    /// The request of a call whose parents have all succeeded.
    #[inline(always)]
    pub(crate) fn take(&mut self, index: usize) -> Result<Request<Payload>, Refusal> {
        let mut draft = match mem::replace(&mut self.states[index], State::Taken) {
            State::Written(draft) => draft?,
            State::Built(place) => return Ok(mem::take(&mut self.built[place?])),
            State::Taken => return Err(Refusal::internal("it was started twice")),
        };
        if let Some(references) = &mut self.references {
            references.fill(index, &mut draft, &mut self.budget)?;
        }
        self.preparer.prepare(index, draft)
    }

    /// Drops a call that will not run. Returns whether it was still here.
    pub(crate) fn discard(&mut self, index: usize) -> bool {
        !matches!(
            mem::replace(&mut self.states[index], State::Taken),
            State::Taken
        )
    }

    /// Notes where a call went, for the calls that refer to it.
    #[inline]
    pub(crate) fn started(&mut self, index: usize, request: &Request<Payload>) {
        if let Some(references) = &mut self.references {
            references.started(index, [self.preparer.prefix(), request.uri().path()]);
        }
    }

    /// Keeps what later calls need of an answer.
    #[inline]
    pub(crate) fn answered(&mut self, index: usize, answer: &Answer) {
        if let Some(references) = &mut self.references {
            references.keep(index, answer);
        }
    }
}
