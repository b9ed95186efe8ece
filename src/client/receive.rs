//! Reads the response to a batch, and hands out each slot as early as it can.

use std::future::poll_fn;
use std::pin::pin;

use bytes::Bytes;
use http::response::Parts;
use http::{HeaderMap, Response};
use http_body::Body;
use http_body_util::{BodyExt, Limited};

use super::call::Slot;
use super::error::Error;
use super::pairing::{Pairing, Sent};
use crate::body::poll_bytes;
use crate::error::BoxError;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::multipart::Pieces;

/// Reads at most `limit` bytes of `response`, and calls `give` with the index and the slot of each
/// call that has one. An error concerns the calls that have got nothing.
pub(super) async fn receive(
    sent: &Sent<'_>,
    response: Response<impl Body<Error: Into<BoxError>>>,
    limit: usize,
    give: impl FnMut(usize, Result<Response<Bytes>, Error>),
) -> Result<(), Error> {
    let (head, body) = response.into_parts();
    let mut body = pin!(Limited::new(body, limit));
    let broken = |error| Error::while_reading(error, limit);
    let (mut pairing, mut slots) = (Pairing::new(sent, give), Vec::new());

    let rest = match pieces(sent, &head) {
        None => body.collect().await.map_err(broken)?.to_bytes(),
        Some(mut pieces) => {
            while let Some(frame) = poll_fn(|cx| poll_bytes(body.as_mut(), cx)).await {
                let data = frame.map_err(broken)?.into_data().unwrap_or_default();
                let Some(piece) = pieces.push(&data) else {
                    continue;
                };
                if let Err(error) = sent.format.read(&head.headers, &piece, &mut slots) {
                    return pairing.finish(slots, Some(error));
                }
                pairing.add(&mut slots);
            }
            pieces.finish()
        }
    };

    let error = sent.format.read(&head.headers, &rest, &mut slots).err();
    // Dataverse gives the envelope the status of a call that failed.
    if !head.status.is_success() && !is_batch_response(sent, &head.headers, &rest, &slots) {
        return Err(Error::refused(Response::from_parts(head, rest)));
    }
    pairing.finish(slots, error)
}

/// Returns what cuts the response's body into pieces, if it can be read while it arrives.
fn pieces(sent: &Sent<'_>, response: &Parts) -> Option<Pieces> {
    let media = MediaType::of(&response.headers);
    if !response.status.is_success() || !media.is(MIXED) || !sent.format.reads_multipart() {
        return None;
    }
    Some(Pieces::new(&media.parameter("boundary")?))
}

/// Returns whether a response comes from calls that have run, even if it cannot be read.
fn is_batch_response(sent: &Sent<'_>, headers: &HeaderMap, body: &[u8], slots: &[Slot]) -> bool {
    if MediaType::of(headers).is(MIXED) {
        return true;
    }
    if sent.format.is_odata() {
        return !slots.is_empty() || body.starts_with(br#"{"responses""#);
    }
    // A list of errors may have `code` fields too, so the number of slots has to match.
    slots.len() == sent.calls.len() && slots.iter().any(|slot| slot.response.is_ok())
}
