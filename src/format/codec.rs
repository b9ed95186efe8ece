//! What the layer asks of a format. A format does no I/O and knows nothing of tower.

use std::fmt::Debug;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};

use crate::call::{Answer, Outcome, Plan};
use crate::error::{BoxError, Refusal};
use crate::wire::Writer;
use crate::wire::media::MediaType;

/// The head of an envelope, or of a call that might be one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head<'a> {
    pub(crate) method: &'a Method,
    pub(crate) uri: &'a Uri,
    pub(crate) headers: &'a HeaderMap,
}

impl<'a> Head<'a> {
    #[inline]
    pub(crate) fn of_request<B>(request: &'a Request<B>) -> Self {
        Self {
            method: request.method(),
            uri: request.uri(),
            headers: request.headers(),
        }
    }

    pub(crate) fn of(parts: &'a Parts) -> Self {
        Self {
            method: &parts.method,
            uri: &parts.uri,
            headers: &parts.headers,
        }
    }

    pub(crate) fn media_type(self) -> MediaType<'a> {
        MediaType::of(self.headers)
    }

    pub(crate) fn query(self) -> &'a [u8] {
        self.uri.query().unwrap_or_default().as_bytes()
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

    fn media_types(&self) -> &'static [&'static str];

    /// Whether a GET can be a batch, beside a POST.
    fn takes_get(&self) -> bool {
        false
    }

    /// Decides after [`Claim::DependsOnBody`]. The body may be cut off at the request limit.
    fn is_batch(&self, _head: Head<'_>, _body: &[u8]) -> bool {
        true
    }

    /// The response to an envelope that is refused.
    fn refuse(&self, refusal: Refusal) -> Answer {
        Answer::json_error(refusal)
    }

    fn claim(&self, head: Head<'_>) -> Claim;

    /// Fills `plan`, and returns the response to write the outcomes into.
    fn decode(&self, head: Head<'_>, body: &Bytes, plan: &mut Plan) -> Result<Reply, Refusal>;
}

/// A response whose body is still to be encoded.
pub(crate) type Reply = Response<Box<dyn Encode>>;

pub(super) fn reply(content_type: HeaderValue, encoder: impl Encode + 'static) -> Reply {
    let mut reply = Reply::new(Box::new(encoder));
    reply.headers_mut().insert(CONTENT_TYPE, content_type);
    reply
}

/// A call's place in the answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot<'a> {
    pub(crate) index: usize,
    pub(crate) id: Option<&'a [u8]>,
}

/// Writes the answer to one batch. It gets every slot once, in request order.
pub(crate) trait Encode: Send {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer);

    fn finish(&mut self, out: &mut Writer);

    /// The way to send a long body piece by piece, if this encoder has one.
    fn long_bodies(&mut self) -> Option<&mut dyn EncodeLong> {
        None
    }

    /// Whether slots can be sent before the batch has ended.
    fn streams(&self) -> bool {
        false
    }
}

pub(crate) trait EncodeLong: Send {
    /// Starts the slot of an answer whose body is only begun, and writes none of that body.
    /// `length` is the whole body's, if it is known.
    fn open(
        &mut self,
        slot: Slot<'_>,
        answer: &Answer,
        length: Option<u64>,
        out: &mut Writer,
    ) -> Box<dyn EncodeBody>;
}

/// Writes the body of a slot that is open. An error ends the whole response.
pub(crate) trait EncodeBody: Send {
    fn piece(&mut self, piece: Bytes, out: &mut Writer) -> Result<(), BoxError>;

    fn finish(&mut self, _out: &mut Writer) -> Result<(), BoxError> {
        Ok(())
    }
}
