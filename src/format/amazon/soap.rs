//! The public type of the SOAP format.

use bytes::Bytes;
use quick_xml::Reader;
use quick_xml::events::Event;

use super::errors;
use super::options::Options;
use super::split::{MULTI, split};
use crate::error::Refusal;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head};
use crate::model::{Answer, Limits, Plan};
use crate::wire::text;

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
        let media = head.media_type();
        match self.media_types().iter().any(|known| media.is(known)) {
            true => Claim::DependsOnBody,
            false => Claim::NoBatch,
        }
    }

    fn is_batch(&self, _: Head<'_>, body: &[u8]) -> bool {
        shows_batch(body)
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
            )?;
            let reply = self.options.reply(operations, true);
            Ok(Decoded { plan, reply })
        })
    }

    fn refuse(&self, _: Head<'_>, refusal: Refusal) -> Answer {
        errors::refusal(refusal, true)
    }
}

/// Reads only until a batch shows. A DTD counts as one, so that it is refused.
fn shows_batch(body: &[u8]) -> bool {
    let is_wide = body.iter().take(4).any(|&byte| byte == 0);
    let converted = is_wide.then(|| text::to_utf8(&Bytes::copy_from_slice(body)).ok());
    let converted = converted.flatten();
    let body = converted.as_deref().unwrap_or(body);
    // The strict check is several times as fast.
    let text = std::str::from_utf8(body).map_or_else(|_| String::from_utf8_lossy(body), Into::into);
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut in_body, mut requests) = (0usize, false, 0);
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag)) => {
                depth += 1;
                match (depth, tag.local_name().into_inner()) {
                    (1, name) if name != "Envelope" => return false,
                    (2, name) => in_body = name == "Body",
                    (3, MULTI) | (4, "Shared") if in_body => return true,
                    (4, "Request") if in_body && requests == 1 => return true,
                    (4, "Request") if in_body => requests += 1,
                    _ => {}
                }
            }
            Ok(Event::End(_)) => depth = depth.saturating_sub(1),
            Ok(Event::DocType(_)) => return true,
            Ok(Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}
