//! The public type of the SOAP format.

use bytes::Bytes;

use super::errors;
use super::options::Options;
use super::sniff::shows_batch;
use super::split::split;
use crate::error::Refusal;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head};
use crate::model::{BufferedResponse, Limits, Plan};

const MEDIA_TYPES: [&str; 2] = ["text/xml", "application/xml"];

/// Amazon's SOAP 1.1 batches: an operation with `Shared` and repeated `Request` elements, or
/// several operations in `MultiOperation`.
///
/// Each call is a SOAP envelope with one `Request`, and the responses are merged into one. A
/// request that is not a batch is passed on unchanged. See the [manual](crate::manual::amazon).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::Soap};
///
/// let layer = BatchLayer::empty().endpoint("/onca/soap", Soap::ecs());
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Soap {
    options: Options,
    shares_credentials: bool,
}

impl Soap {
    /// Creates the format with Alexa's rules: one operation and 30 calls. The credentials in the
    /// first `Request` apply to all calls.
    pub fn alexa() -> Self {
        Self {
            options: Options::ALEXA,
            shares_credentials: true,
        }
    }

    /// Creates the format with the E-Commerce Service's rules: two operations, and two calls of
    /// each.
    pub fn ecs() -> Self {
        Self {
            options: Options::ECS,
            shares_credentials: false,
        }
    }

    /// Sets how many calls each operation may have. The layer's limit still applies to their sum.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.options.calls = calls;
        self
    }

    /// Sets how many operations a batch may have.
    pub fn max_operations(mut self, operations: usize) -> Self {
        self.options.operations = operations;
        self
    }
}

impl From<Soap> for Format {
    fn from(format: Soap) -> Self {
        Self::new(format)
    }
}

impl Codec for Soap {
    fn name(&self) -> &'static str {
        "soap"
    }

    fn media_types(&self) -> Vec<&str> {
        MEDIA_TYPES.to_vec()
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        let media = head.media_type();
        if MEDIA_TYPES.iter().any(|known| media.is(known)) {
            Claim::DependsOnBody
        } else {
            Claim::NoBatch
        }
    }

    fn is_batch(&self, _: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        Ok(shows_batch(body))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut plan = Plan::new(limits);
            let operations = split(
                self.options,
                self.shares_credentials,
                head,
                &body,
                &mut plan,
            )
            .await?;
            let reply = self.options.reply(operations, true, limits);
            Ok(Decoded { plan, reply })
        })
    }

    fn refuse(&self, _: Head<'_>, refusal: Refusal) -> BufferedResponse {
        errors::fault(refusal)
    }
}
