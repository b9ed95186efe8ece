//! Lets calls through one by one: builds each request, checks it, and reports what goes no further.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use http::Request;

use super::observe::{CallRecord, Observer};
use super::settings::DispatchSettings;
use crate::body::Payload;
use crate::model::Outcome;
use crate::request::Calls;

pub(super) struct Gate {
    pub(super) calls: Calls,
    observer: Observer,
}

impl Gate {
    pub(super) fn new(settings: &Arc<DispatchSettings>, calls: Calls) -> Self {
        let observer = Observer {
            settings: Arc::clone(settings),
            format: calls.builder().batch().format,
        };
        Self { calls, observer }
    }

    /// Makes the empty `request` that of a call which may run, and starts its record. A call that
    /// may not has been reported.
    #[inline]
    pub(super) fn pass(
        &mut self,
        index: usize,
        request: &mut Request<Payload>,
        join_group: impl FnOnce(&mut Request<Payload>),
    ) -> Result<CallRecord, Box<Outcome>> {
        if let Err(refusal) = self.calls.take(index, request) {
            let outcome = Outcome::Refused(refusal.in_call(index));
            self.observer.start(index, None).end(&outcome);
            return Err(Box::new(outcome));
        }
        join_group(request);
        let record = self.observer.start(index, Some(request));
        match self.check(index, request) {
            Ok(()) => Ok(record),
            Err(outcome) => {
                record.end(&outcome);
                Err(outcome)
            }
        }
    }

    /// Reports a call that will not run, unless it has been reported.
    pub(super) fn discard(&mut self, index: usize, outcome: &Outcome) {
        if self.calls.discard(index) {
            self.observer.start(index, None).end(outcome);
        }
    }

    #[inline]
    fn check(&self, index: usize, request: &Request<Payload>) -> Result<(), Box<Outcome>> {
        for check in self.observer.settings.check_call.iter() {
            let Ok(verdict) = catch_unwind(AssertUnwindSafe(|| check(request))) else {
                tracing::error!(index, "a call's check panicked");
                return Err(Box::new(Outcome::failed(index)));
            };
            verdict.map_err(Outcome::Refused)?;
        }
        Ok(())
    }
}
