//! The public type of the query format.

use bytes::Bytes;
use http::Method;

use super::errors;
use super::options::Options;
use super::parameters::{self, has_form};
use crate::error::Refusal;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head};
use crate::model::{BufferedResponse, Limits, Plan};
use crate::wire::media::FORM;
use crate::wire::text::trim_form;

/// Amazon's query format: indexed parameters in a GET query or a POST form.
///
/// `Action=Thumbnail&Thumbnail.1.Url=a&Thumbnail.2.Url=b&Shared.Size=Large` becomes two requests to
/// the same path, and their XML responses are merged. A request without such parameters is passed
/// on unchanged. See the [manual](crate::manual::amazon).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::Query};
///
/// let layer = BatchLayer::empty()
///     .endpoint("/Xino", Query::alexa())
///     .endpoint("/onca/xml", Query::ecs().max_calls(10));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    /// The parameter that names the operations.
    key: &'static str,
    options: Options,
}

impl Query {
    /// Creates the format with Alexa's rules: one `Action`, and 30 calls.
    pub fn alexa() -> Self {
        Self {
            key: "Action",
            options: Options::ALEXA,
        }
    }

    /// Creates the format with the E-Commerce Service's rules: two comma-separated names in
    /// `Operation`, and two calls of each.
    pub fn ecs() -> Self {
        Self {
            key: "Operation",
            options: Options::ECS,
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

    /// Responds with the result array of [`Json`](crate::format::Json) instead of XML. Errors are
    /// JSON too.
    pub fn answer_in_json(mut self) -> Self {
        self.options.json = true;
        self
    }
}

impl From<Query> for Format {
    fn from(format: Query) -> Self {
        Self::new(format)
    }
}

impl Codec for Query {
    fn name(&self) -> &'static str {
        "query"
    }

    fn media_types(&self) -> Vec<&str> {
        vec![FORM]
    }

    fn methods(&self) -> &[Method] {
        &[Method::GET, Method::POST]
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        if has_form(head) {
            Claim::DependsOnBody
        } else if parameters::is_batch(self.key, head.query(), b"") {
            Claim::Batch
        } else {
            Claim::NoBatch
        }
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        Ok(parameters::is_batch(
            self.key,
            head.query(),
            trim_form(body),
        ))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut plan = Plan::new(limits);
            if !has_form(head) && !body.is_empty() {
                return Err(Refusal::malformed_batch(
                    "a batch's body must be a urlencoded form in a POST",
                ));
            }
            let operations =
                parameters::split(self.key, self.options, head, trim_form(&body), &mut plan)
                    .await?;
            let reply = self.options.reply(operations, false, limits);
            Ok(Decoded { plan, reply })
        })
    }

    fn refuse(&self, _: Head<'_>, refusal: Refusal) -> BufferedResponse {
        if self.options.json {
            BufferedResponse::json_error(refusal)
        } else {
            errors::refusal(refusal)
        }
    }
}
