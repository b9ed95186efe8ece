//! Reads the response to a gathered batch, and completes each caller as early as it can.

use std::collections::HashMap;
use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http_body::Body;
use http_body_util::Limited;

use super::callers::Callers;
use crate::body::poll_bytes;
use crate::client::call::Slot;
use crate::client::error::Error;
use crate::client::multipart::StreamReader;
use crate::client::pairing::Sent;
use crate::error::BoxError;
use crate::runtime::Deadline;

/// How long to wait for the end of a response once every caller has its result. An HTTP/1
/// connection can be used again only if its response was read to the end.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Reads at most `limit` bytes of `response`. An error is for the callers that are still waiting.
pub(super) async fn receive(
    sent: &Sent<'_>,
    response: Response<impl Body<Error: Into<BoxError>>>,
    limit: usize,
    callers: &mut Callers<'_>,
) -> Result<(), Error> {
    let reader = sent.format.stream_reader(response.headers());
    let Some(mut reader) = reader.filter(|_| response.status().is_success()) else {
        if let Some(responses) = callers.while_wanted(sent.read(response, limit)).await {
            callers.give_slots(responses?);
        }
        return Ok(());
    };

    let mut body = pin!(Limited::new(response.into_body(), limit));
    let mut indexes: HashMap<&str, usize> = sent.ids.iter().map(String::as_str).zip(0..).collect();
    let mut slots = Vec::new();
    while !callers.all_have_results() {
        let Some(data) = callers.while_wanted(next_data(body.as_mut())).await else {
            return Ok(());
        };
        let data = data.map_err(|error| Error::while_reading(error, limit))?;
        let Some(data) = data else {
            return finish(sent, reader, slots, callers);
        };
        let known = slots.len();
        reader.push(&data, &mut slots);
        // A part without an id can be paired with its call only when all parts are known.
        for Slot { id, response } in &mut slots[known..] {
            let Some(index) = id.as_deref().and_then(|id| indexes.remove(id)) else {
                continue;
            };
            if let Some(slot) = mem::replace(response, Ok(None)).transpose() {
                callers.give_slot(index, slot.map_err(Error::unreadable));
            }
        }
    }
    let drain = async { while let Ok(Some(_)) = next_data(body.as_mut()).await {} };
    Deadline::after(Some(DRAIN_TIMEOUT)).race(drain).await;
    Ok(())
}

fn finish(
    sent: &Sent<'_>,
    reader: StreamReader,
    mut slots: Vec<Slot>,
    callers: &mut Callers<'_>,
) -> Result<(), Error> {
    let error = reader.finish(&mut slots).err();
    callers.give_slots(sent.pair(slots, error)?);
    Ok(())
}

/// Returns the next data, which is empty for trailers, or `None` at the end of the body.
async fn next_data(
    mut body: Pin<&mut impl Body<Error = BoxError>>,
) -> Result<Option<Bytes>, BoxError> {
    let frame = poll_fn(|cx| poll_bytes(body.as_mut(), cx))
        .await
        .transpose()?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}
