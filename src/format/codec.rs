//! The trait that each format implements. A format does no I/O and does not know about tower.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode};

use super::encode::Reply;
use super::head::Head;
use crate::error::Refusal;
use crate::model::{BufferedResponse, Limits, Plan};

/// A batch format of any type. Each format in this module converts into it, and so does any
/// [`CustomFormat`](super::custom::CustomFormat).
#[derive(Clone, Debug)]
pub struct Format(Arc<dyn Codec>);

impl Format {
    pub(super) fn new(codec: impl Codec + 'static) -> Self {
        Self(Arc::new(codec))
    }

    pub(crate) fn codec(&self) -> &dyn Codec {
        &*self.0
    }
}

/// A format's verdict on the head of a request at one of its endpoints.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    Batch,
    /// The path is for batches, but not in this media type.
    WrongMediaType,
    /// The app serves this path too, so [`Codec::is_batch`] has to decide by the body.
    DependsOnBody,
    /// The app serves this path too, and this request is for the app.
    NoBatch,
}

impl Claim {
    pub(super) fn batch_if(readable: bool) -> Self {
        if readable {
            Self::Batch
        } else {
            Self::WrongMediaType
        }
    }
}

pub(crate) trait Codec: Debug + Send + Sync {
    /// Returns the format's name for spans and reports.
    fn name(&self) -> &'static str;

    fn media_types(&self) -> Vec<&str>;

    /// Returns the methods that its envelopes have.
    fn methods(&self) -> &[Method] {
        &[Method::POST]
    }

    /// Returns whether a request at a path that the app serves too is a batch. The body may be cut
    /// off at the request limit.
    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal>;

    /// Returns the response to an envelope that is rejected.
    fn refuse(&self, _head: Head<'_>, refusal: Refusal) -> BufferedResponse {
        BufferedResponse::json_error(refusal)
    }

    /// Returns the status for an atomic batch if the server has no transactions.
    fn not_atomic_status(&self) -> StatusCode {
        StatusCode::BAD_REQUEST
    }

    fn claim(&self, head: Head<'_>) -> Claim;

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a>;
}

/// The future that decodes an envelope. Decoding may take long, so it can yield.
pub(crate) type Decoding<'a> = BoxFuture<'a, Result<Decoded, Refusal>>;

pub(crate) struct Decoded {
    pub(crate) plan: Plan,
    /// The response to write the outcomes into.
    pub(crate) reply: Reply,
}
