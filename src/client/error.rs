//! The client's error type.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::LengthLimitError;

use super::response::BatchResponse;
use crate::error::BoxError;

/// An error from building, sending or reading a batch. A call that gets an error status is not an
/// `Error`.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone, Debug, Default)]
struct Inner {
    message: String,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
    may_have_run: bool,
    refusal: Option<Response<Bytes>>,
    answered: BatchResponse,
}

impl Error {
    /// Returns the server's response, if it rejected the whole batch.
    pub fn refusal(&self) -> Option<&Response<Bytes>> {
        self.0.refusal.as_ref()
    }

    /// Returns the responses of the earlier batches, if the calls were split over several batches.
    pub fn answered(&self) -> &BatchResponse {
        &self.0.answered
    }

    /// Returns whether the server may have run the affected calls. If so, sending them again could
    /// repeat a write.
    ///
    /// This is false only if the calls were not sent, or if the server rejected them before any of
    /// them ran.
    pub fn may_have_run(&self) -> bool {
        self.0.may_have_run
    }

    pub(super) fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            message: message.into(),
            ..Inner::default()
        }))
    }

    pub(super) fn unreadable(cause: impl fmt::Display) -> Self {
        Self::new(format!("the batch's answer cannot be read: {cause}")).after_sending()
    }

    pub(super) fn transport(source: impl Into<BoxError>) -> Self {
        Self::new("the batch could not be sent, or its response could not be received")
            .caused_by(source)
            .after_sending()
    }

    /// Converts an error of a response body that was wrapped in `Limited` with this `limit`.
    pub(super) fn while_reading(error: BoxError, limit: usize) -> Self {
        if error.is::<LengthLimitError>() {
            Self::unreadable(format!("it is over the limit of {limit} bytes"))
        } else {
            Self::transport(error)
        }
    }

    pub(super) fn not_ready(source: impl Into<BoxError>) -> Self {
        Self::new("the service failed before anything was sent").caused_by(source)
    }

    pub(super) fn caused_by(mut self, source: impl Into<BoxError>) -> Self {
        self.0.source = Some(source.into().into());
        self
    }

    pub(super) fn after_sending(mut self) -> Self {
        self.0.may_have_run = true;
        self
    }

    /// Starts the message with whether the call [may have run](Self::may_have_run).
    #[cfg(feature = "tokio")]
    pub(super) fn for_one_call(mut self) -> Self {
        let fate = if self.0.may_have_run {
            "may have run"
        } else {
            "did not run"
        };
        self.0.message = format!("the call {fate}: {}", self.0.message);
        self
    }

    pub(super) fn refused(response: Response<Bytes>) -> Self {
        let body = String::from_utf8_lossy(response.body());
        let mut error = Self::new(format!(
            "the batch was refused with {}: {body:.500}",
            response.status()
        ));
        // A timeout or a proxy may respond after the calls have started.
        let is_sure = match response.status() {
            StatusCode::REQUEST_TIMEOUT => false,
            StatusCode::SERVICE_UNAVAILABLE => has_error_type(response.body(), "TooManyBatches"),
            status => status.is_client_error(),
        };
        error.0.may_have_run = !is_sure;
        error.0.refusal = Some(response);
        error
    }

    pub(super) fn after(mut self, answered: BatchResponse) -> Self {
        self.0.answered = answered;
        self
    }
}

/// Returns whether `body` is an error of this crate's server with this `type`, in any format's shape.
pub(super) fn has_error_type(body: &[u8], kind: &str) -> bool {
    memchr::memmem::find(body, format!("\"{kind}\"").as_bytes()).is_some()
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

// `unwrap` prints the `Debug` output, so it is written as a sentence.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        self.0
            .source
            .iter()
            .try_for_each(|source| write!(f, ": {source:?}"))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&**self.0.source.as_ref()?)
    }
}
