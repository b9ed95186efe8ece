//! Reads a request's body into one buffer, up to the limit.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::ready;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http_body::{Body, Frame};
use http_body_util::LengthLimitError;

use crate::body::{RequestBody, poll_bytes};
use crate::error::{BoxError, Refusal};
use crate::pace::Pace;
use crate::wire::decimal;

/// What has been read of a body.
pub(super) struct Read<B> {
    pub(super) bytes: Bytes,
    trailers: Option<Frame<Bytes>>,
    /// The rest of a body that is over the limit.
    unread: Option<Pin<Box<B>>>,
}

impl<B> Read<B> {
    pub(super) fn whole(self, limit: usize) -> Result<Bytes, Refusal> {
        self.unread
            .map_or(Ok(self.bytes), |_| Err(too_large(limit)))
    }

    /// The body as it came, for a request that turned out to be no batch.
    pub(super) fn replay(self) -> RequestBody<B> {
        let data = (!self.bytes.is_empty()).then(|| Frame::data(self.bytes));
        RequestBody::replayed(data.into_iter().chain(self.trailers).collect(), self.unread)
    }
}

pub(super) fn too_large(limit: usize) -> Refusal {
    Refusal::too_large(format!("the body is over the limit of {limit} bytes"))
}

pub(super) fn declared_length(envelope: &Parts, body: &impl Body) -> usize {
    let header = envelope.headers.get(CONTENT_LENGTH);
    let header = header
        .and_then(|length| decimal(length.as_bytes()))
        .unwrap_or(0);
    header.max(body.size_hint().lower().try_into().unwrap_or(usize::MAX))
}

/// Stops after the first frame that passes `limit`.
pub(super) async fn read<B>(body: B, declared: usize, limit: usize) -> Result<Read<B>, Refusal>
where
    B: Body,
    B::Error: Into<BoxError>,
{
    let (mut body, mut trailers, mut pace) = (Box::pin(body), None, Pace::default());
    // A body of one frame is never copied.
    let (mut first, mut joined, mut size) = (Bytes::new(), Vec::new(), 0);
    while size <= limit {
        let next = poll_fn(|cx| {
            ready!(pace.poll_step(cx));
            poll_bytes(body.as_mut(), cx).map_err(|error| broken(error.into(), size))
        });
        let Some(frame) = next.await else { break };
        match frame?.into_data() {
            Err(frame) => trailers = Some(frame),
            Ok(data) if size == 0 => first = data,
            Ok(data) if data.is_empty() => {}
            Ok(data) => {
                let needed = size + data.len();
                if needed > joined.capacity() {
                    // A declared length is believed only once a fair part of it has come.
                    let believed = (needed..needed.saturating_mul(16)).contains(&declared);
                    let capacity = if believed {
                        declared
                    } else {
                        needed + needed / 4
                    };
                    joined.reserve_exact(capacity.min(limit).max(needed) - joined.len());
                }
                joined.extend_from_slice(&std::mem::take(&mut first));
                joined.extend_from_slice(&data);
            }
        }
        size = first.len() + joined.len();
    }
    Ok(Read {
        bytes: if joined.is_empty() {
            first
        } else {
            joined.into()
        },
        trailers,
        unread: (size > limit).then_some(body),
    })
}

fn broken(error: BoxError, size: usize) -> Refusal {
    let error: &(dyn std::error::Error + 'static) = &*error;
    if std::iter::successors(Some(error), |error| error.source())
        .any(|e| e.is::<LengthLimitError>())
    {
        return Refusal::too_large("the body is over the server's limit");
    }
    Refusal::malformed_batch(format!("the body broke off after {size} bytes"))
}
