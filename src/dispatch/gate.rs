//! Builds each call's request, runs the user's checks on it, and reports the calls that do not run.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use http::Request;

use super::DispatchSettings;
use super::observe::{CallRecord, Observer};
use crate::body::Payload;
use crate::model::{Outcome, TestRelay};
use crate::request::Calls;

pub(super) struct Gate {
    observer: Observer,
    /// The calls that were checked early, before their group's transaction began.
    checked: BTreeSet<usize>,
}

impl Gate {
    pub(super) fn new(settings: &Arc<DispatchSettings>, format: &'static str) -> Self {
        let observer = Observer {
            settings: Arc::clone(settings),
            format,
        };
        Self {
            observer,
            checked: BTreeSet::new(),
        }
    }

    /// Builds and checks a call in the empty `request`, and starts its record. If the call may not
    /// run, it is reported and its outcome is returned as the error.
    #[inline]
    pub(super) fn pass(
        &mut self,
        calls: &mut Calls,
        index: usize,
        request: &mut Request<Payload>,
        join_group: impl FnOnce(&mut Request<Payload>),
    ) -> Result<CallRecord, Box<Outcome>> {
        self.build(calls, index, request)?;
        join_group(request);
        if !self.checked.contains(&index) {
            self.check(index, request)?;
        }
        Ok(self.observer.start(index, Some(request)))
    }

    /// Checks a call before its group begins, unless it still has references to fill in. A call
    /// that fails the check is reported.
    pub(super) fn check_early(
        &mut self,
        calls: &mut Calls,
        index: usize,
    ) -> Result<(), Box<Outcome>> {
        if calls.is_incomplete(index) {
            return Ok(());
        }
        let mut request = Request::default();
        self.build(calls, index, &mut request)?;
        self.check(index, &request)?;
        calls.put_back(index, request);
        self.checked.insert(index);
        Ok(())
    }

    /// Reports a call that will not run, unless it has been reported already.
    pub(super) fn discard(&self, calls: &mut Calls, index: usize, outcome: &Outcome) {
        if calls.discard(index) {
            self.observer.start(index, None).end(outcome);
        }
    }

    /// Tells the test that has sent the batch, if there is one, that a request could not be built.
    pub(super) fn note_unbuilt_call(calls: &Calls) {
        if let Some(relay) = calls.builder().envelope().extensions.get::<TestRelay>() {
            relay.note_unbuilt_call();
        }
    }

    #[inline]
    fn build(
        &self,
        calls: &mut Calls,
        index: usize,
        request: &mut Request<Payload>,
    ) -> Result<(), Box<Outcome>> {
        calls.take(index, request).map_err(|refusal| {
            Self::note_unbuilt_call(calls);
            self.report(index, None, Outcome::Refused(refusal.in_call(index)))
        })
    }

    #[inline]
    fn check(&self, index: usize, request: &Request<Payload>) -> Result<(), Box<Outcome>> {
        for check in self.observer.settings.check_call.iter() {
            let outcome = match catch_unwind(AssertUnwindSafe(|| check(request))) {
                Ok(Ok(())) => continue,
                Ok(Err(refusal)) => Outcome::Refused(refusal),
                Err(_) => {
                    tracing::error!(index, "a call's check panicked");
                    Outcome::failed(index)
                }
            };
            return Err(self.report(index, Some(request), outcome));
        }
        Ok(())
    }

    #[cold]
    fn report(
        &self,
        index: usize,
        request: Option<&Request<Payload>>,
        outcome: Outcome,
    ) -> Box<Outcome> {
        self.observer.start(index, request).end(&outcome);
        Box::new(outcome)
    }
}
