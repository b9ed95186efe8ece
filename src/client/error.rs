use std::fmt;

use bytes::Bytes;
use http::Response;

use super::BatchResponse;
use crate::error::BoxError;

/// Why a batch could not be built, sent or read. A call that fails is not an error.
pub struct Error(Box<Inner>);

#[derive(Debug, Default)]
struct Inner {
    message: String,
    source: Option<BoxError>,
    refusal: Option<Response<Bytes>>,
    answered: BatchResponse,
}

impl Error {
    /// The server's response, if it refused the whole batch.
    pub fn refusal(&self) -> Option<&Response<Bytes>> {
        self.0.refusal.as_ref()
    }

    /// The answers to the batches that went before, if the calls were split over several.
    pub fn answered(&self) -> &BatchResponse {
        &self.0.answered
    }

    pub(super) fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            message: message.into(),
            ..Inner::default()
        }))
    }

    pub(super) fn unreadable(cause: impl fmt::Display) -> Self {
        Self::new(format!("the batch's answer cannot be read: {cause}"))
    }

    pub(super) fn transport(source: impl Into<BoxError>) -> Self {
        let mut error = Self::new("the batch could not be sent or its answer received");
        error.0.source = Some(source.into());
        error
    }

    pub(super) fn refused(response: Response<Bytes>) -> Self {
        let body = String::from_utf8_lossy(response.body());
        let mut error = Self::new(format!(
            "the batch was refused with {}: {body:.500}",
            response.status()
        ));
        error.0.refusal = Some(response);
        error
    }

    pub(super) fn after(mut self, answered: BatchResponse) -> Self {
        self.0.answered = answered;
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

// `unwrap` prints this, so it reads as a sentence.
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
