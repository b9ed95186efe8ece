//! What the layer asks of a format. A format does no I/O and knows nothing of tower.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode};

use super::encode::Reply;
use super::head::Head;
use crate::error::Refusal;
use crate::model::{BufferedResponse, Limits, Plan};

/// Any of this module's formats. Each of them converts into it, and so does any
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

/// What a format makes of a request's head at one of its endpoints.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    Batch,
    /// The path is for batches, but not in this media type.
    WrongMediaType,
    /// The path is the app's too, and [`Codec::is_batch`] has to decide.
    DependsOnBody,
    /// The path is the app's too, and this request is for the app.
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
    /// The name in spans and reports.
    fn name(&self) -> &'static str;

    fn media_types(&self) -> Vec<&str>;

    /// The methods that its envelopes have.
    fn methods(&self) -> &[Method] {
        &[Method::POST]
    }

    /// Decides at a path that is the app's too. The body may be cut off at the request limit.
    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal>;

    /// The response to an envelope that is refused.
    fn refuse(&self, _head: Head<'_>, refusal: Refusal) -> BufferedResponse {
        BufferedResponse::json_error(refusal)
    }

    /// The status for an atomic batch where there are no transactions.
    fn not_atomic_status(&self) -> StatusCode {
        StatusCode::BAD_REQUEST
    }

    fn claim(&self, head: Head<'_>) -> Claim;

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a>;
}

/// An envelope that is being decoded. That may be long work, so it can yield.
pub(crate) type Decoding<'a> = BoxFuture<'a, Result<Decoded, Refusal>>;

pub(crate) struct Decoded {
    pub(crate) plan: Plan,
    /// The response to write the outcomes into.
    pub(crate) reply: Reply,
}
