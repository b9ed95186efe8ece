//! A call as the user's metrics see it.

use std::time::Duration;

use http::{Method, StatusCode};

/// How a call ended, as [`on_call`](crate::BatchLayer::on_call) sees it.
#[derive(Debug)]
pub struct CallReport<'a> {
    pub(crate) format: &'static str,
    pub(crate) index: usize,
    pub(crate) line: Option<(&'a Method, &'a str)>,
    pub(crate) status: StatusCode,
    pub(crate) duration: Duration,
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

    /// The time from the call's start until its answer was read. A long body in a streamed batch
    /// counts only as far as it is read before it has to wait for its slot.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}
