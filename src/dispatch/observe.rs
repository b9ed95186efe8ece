//! Spans and reports for calls. Neither holds a query, a header or a body.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, StatusCode, Uri};
use tracing::Span;
use tracing::level_filters::LevelFilter;

use crate::body::Payload;
use crate::call::{BatchInfo, Outcome};
use crate::config::Config;
use crate::time::Instant;

/// How a call ended, as [`on_call`](crate::BatchLayer::on_call) sees it.
#[derive(Debug)]
pub struct CallReport<'a> {
    format: &'static str,
    index: usize,
    line: Option<(&'a Method, &'a str)>,
    status: StatusCode,
    duration: Duration,
}

impl CallReport<'_> {
    /// The name of the batch's format, such as `multipart` or `json`.
    pub fn format(&self) -> &'static str {
        self.format
    }

    /// The call's place in the batch, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The method, unless the call never became a request.
    pub fn method(&self) -> Option<&Method> {
        self.line.map(|(method, _)| method)
    }

    /// The path without its query, unless the call never became a request.
    pub fn path(&self) -> Option<&str> {
        self.line.map(|(_, path)| path)
    }

    /// The service's status or the layer's, such as 504 after a deadline.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The time from the call's start until its answer was read.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}

/// Exists only while a subscriber or a hook is listening.
#[derive(Debug)]
pub(super) struct Watch {
    pub(super) span: Span,
    config: Arc<Config>,
    format: &'static str,
    index: usize,
    line: Option<(Method, Uri)>,
    started: Instant,
}

impl Watch {
    #[inline(always)]
    pub(super) fn start(
        config: &Arc<Config>,
        batch: &BatchInfo,
        index: usize,
        request: Option<&Request<Payload>>,
    ) -> Option<Box<Self>> {
        if LevelFilter::current() < LevelFilter::INFO && config.hooks.on_call.is_empty() {
            return None;
        }
        Self::start_span(config, batch, index, request)
    }

    #[inline(never)]
    fn start_span(
        config: &Arc<Config>,
        batch: &BatchInfo,
        index: usize,
        request: Option<&Request<Payload>>,
    ) -> Option<Box<Self>> {
        let span = tracing::info_span!(
            "call",
            format = batch.format,
            index,
            method = request.map(|request| request.method().as_str()),
            path = request.map(|request| request.uri().path()),
            status = tracing::field::Empty,
        );
        if span.is_disabled() && config.hooks.on_call.is_empty() {
            return None;
        }
        Some(Box::new(Self {
            span,
            config: Arc::clone(config),
            format: batch.format,
            index,
            line: request.map(|request| (request.method().clone(), request.uri().clone())),
            started: Instant::now(),
        }))
    }

    #[inline]
    pub(super) fn end(watch: Option<Box<Self>>, outcome: &Outcome) {
        if watch.is_some() || !matches!(outcome, Outcome::Answered(_)) {
            Self::log(watch, outcome);
        }
    }

    fn log(watch: Option<Box<Self>>, outcome: &Outcome) {
        let _entered = watch.as_ref().map(|watch| watch.span.enter());
        if let Outcome::Refused(refusal) | Outcome::Unanswered(refusal) = outcome {
            // The message is left out, as it may quote the client.
            let status = refusal.status().as_u16();
            tracing::info!(status, kind = refusal.kind(), "a call was refused");
        }
        if let Some(watch) = &watch {
            watch.report(outcome.status());
        }
    }

    fn report(&self, status: StatusCode) {
        self.span.record("status", status.as_u16());
        let report = CallReport {
            format: self.format,
            index: self.index,
            line: self.line.as_ref().map(|(method, uri)| (method, uri.path())),
            status,
            duration: self.started.elapsed(),
        };
        for hook in &self.config.hooks.on_call {
            if catch_unwind(AssertUnwindSafe(|| hook(&report))).is_err() {
                tracing::error!("an `on_call` hook panicked");
            }
        }
    }
}
