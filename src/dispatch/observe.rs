//! Tracing spans and `on_call` reports for calls. Neither contains a query, a header or a body.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, StatusCode, Uri};
use tracing::Span;
use tracing::level_filters::LevelFilter;

use super::DispatchSettings;
use crate::body::Payload;
use crate::model::{CallReport, Outcome};
use crate::runtime::{Stopwatch, span_at};

/// Starts the records of one batch's calls.
pub(super) struct Observer {
    pub(super) settings: Arc<DispatchSettings>,
    pub(super) format: &'static str,
}

impl Observer {
    /// Starts the record of a call. It is empty unless a subscriber or a hook listens.
    #[inline]
    pub(super) fn start(&self, index: usize, request: Option<&Request<Payload>>) -> CallRecord {
        let is_traced = self.settings.span_level <= LevelFilter::current();
        if is_traced || !self.settings.on_call.is_empty() {
            self.start_span(index, request)
        } else {
            CallRecord::default()
        }
    }

    fn start_span(&self, index: usize, request: Option<&Request<Payload>>) -> CallRecord {
        let span = span_at!(
            self.settings.span_level,
            "call",
            format = self.format,
            index,
            method = request.map(|request| request.method().as_str()),
            path = request.map(|request| request.uri().path()),
            status = tracing::field::Empty,
        );
        let metrics = (!self.settings.on_call.is_empty()).then(|| Metrics {
            settings: Arc::clone(&self.settings),
            format: self.format,
            index,
            line: request.map(|request| (request.method().clone(), request.uri().clone())),
            stopwatch: Stopwatch::start(),
            duration: None,
        });
        let is_observed = !span.is_disabled() || metrics.is_some();
        CallRecord(is_observed.then(|| Box::new(Observers { span, metrics })))
    }
}

/// Follows one call from its start to its outcome.
#[derive(Default)]
pub(super) struct CallRecord(Option<Box<Observers>>);

struct Observers {
    span: Span,
    metrics: Option<Metrics>,
}

/// What `on_call` hooks will be told.
struct Metrics {
    settings: Arc<DispatchSettings>,
    format: &'static str,
    index: usize,
    line: Option<(Method, Uri)>,
    stopwatch: Stopwatch,
    /// The time until the response arrived, if it is reported later. The wait for its slot is not
    /// part of the call's time.
    duration: Option<Duration>,
}

impl CallRecord {
    #[inline]
    pub(super) fn enter(&self) -> Option<tracing::span::Entered<'_>> {
        self.0.as_ref().map(|observers| observers.span.enter())
    }

    #[inline]
    pub(super) fn end(self, outcome: &Outcome) {
        if self.0.is_some() || outcome.refusal().is_some() {
            self.log(outcome);
        }
    }

    /// Like [`end`](Self::end), but waits with the report if a long body is still to be read,
    /// because that body can still fail the slot.
    #[inline]
    pub(super) fn end_with_slot(mut self, outcome: &mut Outcome) {
        let Some(unread) = outcome.unread_mut() else {
            return self.end(outcome);
        };
        if let Some(metrics) = self
            .0
            .as_mut()
            .and_then(|observers| observers.metrics.as_mut())
        {
            metrics.duration = Some(metrics.stopwatch.elapsed());
        }
        unread.on_slot = Some(Box::new(|outcome| self.end(outcome)));
    }

    fn log(self, outcome: &Outcome) {
        if let Some(refusal) = outcome.refusal() {
            let _entered = self.enter();
            // The message is left out, because it may quote the client.
            let status = refusal.status().as_u16();
            tracing::info!(status, kind = refusal.kind(), "a call was refused");
        }
        let Some(observers) = self.0 else { return };
        observers.span.record("status", outcome.status().as_u16());
        if let Some(metrics) = &observers.metrics {
            observers.span.in_scope(|| metrics.report(outcome.status()));
        }
    }
}

impl Metrics {
    fn report(&self, status: StatusCode) {
        let report = CallReport {
            format: self.format,
            index: self.index,
            line: self.line.as_ref().map(|(method, uri)| (method, uri.path())),
            status,
            duration: self.duration.unwrap_or_else(|| self.stopwatch.elapsed()),
        };
        for hook in self.settings.on_call.iter() {
            if catch_unwind(AssertUnwindSafe(|| hook(&report))).is_err() {
                tracing::error!("an `on_call` hook panicked");
            }
        }
    }
}
