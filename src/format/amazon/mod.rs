//! Amazon's batches, which share their paths with the app's single requests.

mod document;
mod errors;
mod merge;
mod parameters;
mod query;
mod soap;
mod split;

pub use query::Query;
pub use soap::Soap;

use bytes::Bytes;
use http::HeaderValue;

use super::codec::reply;
use super::{Head, Reply};
use crate::error::{Refusal, quote};

const XML: &str = "text/xml; charset=utf-8";
const SHARED: &str = "shared parameters";

/// What the presets of both formats set.
#[derive(Clone, Copy, Debug)]
struct Options {
    calls: usize,
    operations: usize,
    json: bool,
}

impl Options {
    const ALEXA: Self = Self {
        calls: 30,
        operations: 1,
        json: false,
    };
    const ECS: Self = Self {
        calls: 2,
        operations: 2,
        json: false,
    };

    fn admit_operations(self, count: usize) -> Result<(), Refusal> {
        if count <= self.operations {
            return Ok(());
        }
        let message = format!(
            "the batch has more operations than the limit of {}",
            self.operations
        );
        Err(Refusal::malformed_batch(message).with_kind("TooManyOperations"))
    }

    fn too_many_calls(self, operation: impl AsRef<[u8]>) -> Refusal {
        let message = format!(
            "{} has more calls than the limit of {}",
            quote(operation),
            self.calls
        );
        Refusal::malformed_batch(message).with_kind("TooManyCalls")
    }

    fn reply(self, operations: Vec<Operation>, soap: bool) -> Reply {
        if self.json {
            return super::json::plain_reply();
        }
        reply(
            HeaderValue::from_static(XML),
            merge::Encoder::new(operations, soap),
        )
    }
}

/// A run of calls whose answers are merged under one root.
#[derive(Debug)]
struct Operation {
    /// A valid XML name.
    name: String,
    calls: usize,
    /// For the root, if no call answers with one. Escaped.
    namespace: String,
}

/// A target on the envelope's own path.
fn own_path(head: Head<'_>, query: &[u8]) -> Bytes {
    let segment = head.uri.path().rsplit('/').next().unwrap_or_default();
    let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
    [b"./", segment.as_bytes(), mark, query].concat().into()
}
