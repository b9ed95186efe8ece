//! The request body of an envelope, or of a request that goes alone.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Empty;

use crate::body::{Payload, RequestBody, ResponseBody, poll_bytes};
use crate::error::BoxError;

/// The request body that the service inside a [`GatherLayer`](super::GatherLayer) takes.
#[derive(Debug, Default)]
pub struct GatherBody(ResponseBody<Empty<Bytes>>);

impl GatherBody {
    pub(super) fn whole(bytes: Bytes) -> Self {
        Self(ResponseBody::whole(Payload::new(bytes)))
    }

    pub(super) fn streaming(body: impl Body<Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(ResponseBody::boxed(ResponseBody::original(body)))
    }
}

impl Body for GatherBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

pub(super) enum Read {
    Whole(Bytes),
    /// The body could not be read at once. This has all of it, including what was read.
    Streaming(GatherBody),
}

/// Reads `body` if it has a known length of at most `limit`, has completely arrived and has no
/// trailers.
pub(super) fn read_now<B>(body: B, limit: usize) -> Result<Read, BoxError>
where
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    if body.is_end_stream() {
        return Ok(Read::Whole(Bytes::new()));
    }
    if body
        .size_hint()
        .exact()
        .is_none_or(|length| length > limit as u64)
    {
        return Ok(Read::Streaming(GatherBody::streaming(body)));
    }
    let (mut body, mut data) = (Box::pin(body), Payload::default());
    let mut trailers = None;
    while trailers.is_none() && data.len() <= limit {
        match poll_bytes(body.as_mut(), &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(None) => return Ok(Read::Whole(data.into_bytes())),
            Poll::Ready(Some(frame)) => match frame.map_err(Into::into)?.into_data() {
                Ok(piece) => data.push(piece),
                Err(frame) => trailers = Some(frame),
            },
            Poll::Pending => break,
        }
    }
    let read: VecDeque<_> = data
        .into_pieces()
        .map(Frame::data)
        .chain(trailers)
        .collect();
    Ok(Read::Streaming(GatherBody::streaming(
        RequestBody::replayed(read, Some(body)),
    )))
}
