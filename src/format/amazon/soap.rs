use bytes::Bytes;

use super::{Options, merge, split};
use crate::call::{Answer, Plan};
use crate::error::Refusal;
use crate::format::{Claim, Codec, Format, Head, Reply};

/// Amazon's SOAP 1.1 batches: an operation with `Shared` and repeated `Request` elements, or
/// several operations in `MultiOperation`.
///
/// Each call is a SOAP envelope with one `Request`, and the answers are merged into one. A
/// request that is no batch passes on unchanged.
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
    /// Alexa's rules: one operation and 30 calls. Credentials in the first `Request` serve all.
    pub fn alexa() -> Self {
        Self {
            options: Options::ALEXA,
            shares_credentials: true,
        }
    }

    /// The E-Commerce Service's rules: two operations, and two calls of each.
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

    fn media_types(&self) -> &'static [&'static str] {
        &["text/xml", "application/xml"]
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        match self
            .media_types()
            .iter()
            .any(|media| head.media_type().is(media))
        {
            true => Claim::DependsOnBody,
            false => Claim::NoBatch,
        }
    }

    fn is_batch(&self, _: Head<'_>, body: &[u8]) -> bool {
        split::is_batch(body)
    }

    fn decode(&self, head: Head<'_>, body: &Bytes, plan: &mut Plan) -> Result<Reply, Refusal> {
        let operations = split::split(self.options, self.shares_credentials, head, body, plan)?;
        Ok(self.options.reply(operations, true))
    }

    fn refuse(&self, refusal: Refusal) -> Answer {
        merge::refusal(refusal, true)
    }
}
