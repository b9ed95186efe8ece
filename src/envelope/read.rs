//! Reads an envelope's body into one buffer, up to the limit.

use std::future::poll_fn;
use std::task::ready;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http_body::Body;
use http_body_util::LengthLimitError;

use crate::body::poll_bytes;
use crate::error::{BoxError, Refusal};
use crate::time::Pace;
use crate::wire::decimal;

pub(super) async fn read<B>(envelope: &Parts, body: B, limit: usize) -> Result<Bytes, Refusal>
where
    B: Body,
    B::Error: Into<BoxError>,
{
    let too_large = || Refusal::too_large(format!("the body is over the limit of {limit} bytes"));
    let declared = envelope.headers.get(CONTENT_LENGTH);
    let declared = declared
        .and_then(|length| decimal(length.as_bytes()))
        .unwrap_or(0);
    let expected = declared.max(body.size_hint().lower().try_into().unwrap_or(usize::MAX));
    if expected > limit {
        return Err(too_large());
    }
    let mut body = std::pin::pin!(body);
    // A body of one frame is never copied.
    let (mut first, mut joined, mut pace) = (Bytes::new(), Vec::new(), Pace::default());
    loop {
        let size = first.len() + joined.len();
        let next = poll_fn(|cx| {
            ready!(pace.poll_step(cx));
            poll_bytes(body.as_mut(), cx).map_err(|error| broken(error.into(), size))
        });
        let Some(frame) = next.await else {
            return Ok(if joined.is_empty() {
                first
            } else {
                joined.into()
            });
        };
        let data = frame?.into_data().unwrap_or_default();
        let needed = size.saturating_add(data.len());
        if needed > limit {
            return Err(too_large());
        } else if size == 0 {
            first = data;
        } else if !data.is_empty() {
            if needed > joined.capacity() {
                // A declared length is believed only once a fair part of it has come.
                let believed = (needed..needed.saturating_mul(16)).contains(&expected);
                let capacity = if believed {
                    expected
                } else {
                    needed.saturating_add(needed / 4).min(limit)
                };
                joined.reserve_exact(capacity - joined.len());
            }
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&data);
        }
    }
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
