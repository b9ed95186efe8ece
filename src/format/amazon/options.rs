//! What the query and SOAP formats share.

use bytes::Bytes;
use http::HeaderValue;

use super::merge::{self, Operation};
use crate::error::{Refusal, quote};
use crate::format::encode::reply;
use crate::format::{Head, Reply, json};
use crate::model::Limits;
use crate::wire::media::XML;

/// What the presets of both formats set.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    pub(super) calls: usize,
    pub(super) operations: usize,
    pub(super) json: bool,
}

impl Options {
    pub(super) const ALEXA: Self = Self {
        calls: 30,
        operations: 1,
        json: false,
    };
    pub(super) const ECS: Self = Self {
        calls: 2,
        operations: 2,
        json: false,
    };

    pub(super) fn check_operations(self, count: usize) -> Result<(), Refusal> {
        if count <= self.operations {
            return Ok(());
        }
        let message = format!(
            "the batch has more operations than the limit of {}",
            self.operations
        );
        Err(Refusal::malformed_batch(message).with_kind("TooManyOperations"))
    }

    pub(super) fn too_many_calls(self, operation: impl AsRef<[u8]>) -> Refusal {
        let message = format!(
            "{} has more calls than the limit of {}",
            quote(operation),
            self.calls
        );
        Refusal::malformed_batch(message).with_kind("TooManyCalls")
    }

    pub(super) fn reply(self, operations: Vec<Operation>, is_soap: bool, limits: Limits) -> Reply {
        if self.json {
            return json::Encoder::reply(json::Rules::default(), true, Default::default());
        }
        reply(
            HeaderValue::from_static(XML),
            merge::Encoder::new(operations, is_soap, limits.response_bytes),
        )
    }
}

pub(super) const SHARED: &str = "shared parameters";

/// Returns a target on the envelope's own path.
pub(super) fn own_path(head: Head<'_>, query: &[u8]) -> Bytes {
    let segment = head.uri.path().rsplit('/').next().unwrap_or_default();
    let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
    [b"./", segment.as_bytes(), mark, query].concat().into()
}
