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
            let late = self.references.is_some();
            let draft = if late {
                draft.clone()
            } else {
                mem::take(draft)
            };
            let place = requests.len();
            requests.push(Request::default());
            let built = self.preparer.prepare(index, draft, &mut requests[place]);
            if built.is_err() {
                requests.pop();
            }
            if !late {
                *state = State::Built(built.map(|()| place));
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

    /// Makes the empty `request` that of a call whose parents have all succeeded.
    #[inline(always)]
    pub(crate) fn take(
        &mut self,
        index: usize,
        request: &mut Request<Payload>,
    ) -> Result<(), Refusal> {
        let mut draft = match mem::replace(&mut self.states[index], State::Taken) {
            State::Written(draft) => draft?,
            State::Built(place) => return place.map(|at| mem::swap(request, &mut self.built[at])),
            State::Taken => return Err(Refusal::internal("it was started twice")),
        };
        if let Some(references) = &mut self.references {
            references.fill(index, &mut draft, &mut self.budget)?;
        }
        self.preparer.prepare(index, draft, request)?;
        if let Some(references) = &mut self.references {
            references.started(index, [self.preparer.prefix(), request.uri().path()]);
        }
        Ok(())
    }

    /// Drops a call that will not run. Returns whether it was still here.
    pub(crate) fn discard(&mut self, index: usize) -> bool {
        !matches!(
            mem::replace(&mut self.states[index], State::Taken),
            State::Taken
        )
    }

    /// Keeps what later calls need of an answer.
    #[inline]
    pub(crate) fn answered(&mut self, index: usize, answer: &Answer) {
        if let Some(references) = &mut self.references {
            references.keep(index, answer);
        }
    }
}
