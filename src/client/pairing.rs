//! Pairs the slots of a batch's response with the calls that were sent.

use std::collections::HashMap;

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use memchr::memmem;

use super::call::{Call, Slot};
use super::error::Error;
use super::format::Format;
use crate::error::{BoxError, Refusal};
use crate::wire::media::{MIXED, MediaType};
use crate::wire::preferences::Continuation;
use crate::wire::{decimal, split_once};

pub(super) struct PairedSlots {
    /// The response to each call. It is `None` if the call has no slot, and an error if its slot
    /// cannot be read.
    pub(super) of_calls: Vec<Result<Option<Response<Bytes>>, Error>>,
    /// What is wrong with the rest of the response, if anything is.
    pub(super) error: Option<Error>,
}

/// A batch that has been sent.
pub(super) struct Sent<'a> {
    pub(super) format: Format,
    pub(super) headers: &'a HeaderMap,
    pub(super) calls: &'a [Call],
    pub(super) ids: Vec<String>,
}

impl Sent<'_> {
    /// Reads at most `limit` bytes of `response`. Fails if the server has rejected the whole batch.
    pub(super) async fn read(
        &self,
        response: Response<impl Body<Error: Into<BoxError>>>,
        limit: usize,
    ) -> Result<PairedSlots, Error> {
        let (head, body) = response.into_parts();
        let body = Limited::new(body, limit).collect().await;
        let body = body
            .map_err(|error| Error::while_reading(error, limit))?
            .to_bytes();
        let mut slots = Vec::new();
        let error = self.format.read(&head.headers, &body, &mut slots).err();
        // Dataverse gives the envelope the status of a call that failed.
        if !head.status.is_success() && !self.is_batch_response(&head.headers, &body, &slots) {
            return Err(Error::refused(Response::from_parts(head, body)));
        }
        self.pair(slots, error)
    }

    /// Pairs the calls with the `slots` that could be read before the `error`, if there was one.
    pub(super) fn pair(
        &self,
        slots: Vec<Slot>,
        error: Option<Refusal>,
    ) -> Result<PairedSlots, Error> {
        if let Some(error) = self.error_of_all(&slots) {
            return Err(Error::refused(error.clone()).after_sending());
        }
        let mut responses = self.match_up(slots);
        responses.error = error.map(Error::unreadable).or(responses.error);
        Ok(responses)
    }

    /// Returns whether a response comes from calls that have run, even if it cannot be read.
    fn is_batch_response(&self, headers: &HeaderMap, body: &[u8], slots: &[Slot]) -> bool {
        if MediaType::of(headers).is(MIXED) {
            return true;
        }
        if self.format.is_odata() {
            return !slots.is_empty() || body.starts_with(br#"{"responses""#);
        }
        // A list of errors may have `code` fields too, so the number of slots has to match.
        slots.len() == self.calls.len() && slots.iter().any(|slot| slot.response.is_ok())
    }

    /// Returns the error with which Azure's blob service has rejected the whole batch. That service
    /// sends one part that belongs to no call. If the first error may stop a batch, such a part
    /// belongs to the first call instead.
    fn error_of_all<'s>(&self, slots: &'s [Slot]) -> Option<&'s Response<Bytes>> {
        let [
            Slot {
                id: None,
                response: Ok(Some(error)),
            },
        ] = slots
        else {
            return None;
        };
        let is_of_first = self.calls.len() < 2
            || self.calls[0].group.is_some()
            || error.headers().contains_key("content-id")
            || (self.may_stop() && !error.headers().contains_key("x-ms-error-code"));
        (error.status().as_u16() >= 400 && !is_of_first).then_some(error)
    }

    fn may_stop(&self) -> bool {
        let goes_on = Continuation::of(self.headers).is_some_and(|wish| wish.continues);
        self.format.is_odata() && !goes_on
    }

    fn match_up(&self, slots: Vec<Slot>) -> PairedSlots {
        let mut of_calls = Vec::from_iter(self.calls.iter().map(|_| Ok(None)));
        let (mut indexes, mut next, mut first_error) = (None, 0, None);
        for (position, Slot { id, response }) in slots.into_iter().enumerate() {
            let error = response.as_ref().ok().and_then(Option::as_ref);
            let error = error.filter(|response| response.status().as_u16() >= 400);
            // Slots usually come in order, and then need no search.
            let index = match id {
                Some(id) if self.ids.get(next) == Some(&id) => Some(next),
                Some(id) => {
                    let by_id = || HashMap::<_, _>::from_iter(self.ids.iter().zip(0..));
                    indexes.get_or_insert_with(by_id).get(&id).copied()
                }
                None => Some(next + error.map_or(0, |error| self.index_in_group(next, error))),
            };
            let is_open = |&index: &usize| matches!(of_calls.get(index), Some(Ok(None)));
            let Some(index) = index.filter(is_open) else {
                let cause = format!("slot {} belongs to no open call", position + 1);
                first_error.get_or_insert_with(|| Error::unreadable(cause));
                next = self.calls.len().min(next + 1);
                continue;
            };
            // One error may be the response to a whole change set.
            next = index
                + if error.is_some() {
                    self.rest_of_group(index)
                } else {
                    1
                };
            of_calls[index] = response.map_err(Error::unreadable);
        }
        PairedSlots {
            of_calls,
            error: first_error,
        }
    }

    /// Returns the number of calls from `call` to the end of its group, or 1 if it is in no group.
    fn rest_of_group(&self, call: usize) -> usize {
        let later = self.calls.iter().skip(call + 1);
        1 + later
            .take_while(|other| other.is_grouped_with(&self.calls[call]))
            .count()
    }

    /// Returns which call of the group that starts at `first` an `error` is about, if its part has
    /// no id.
    ///
    /// Azure starts the message with the call's index. Version 2 puts the id among the headers.
    fn index_in_group(&self, first: usize, error: &Response<Bytes>) -> usize {
        let ids = self.ids.iter().skip(first).take(self.rest_of_group(first));
        let by_index = failed_index(error.body()).filter(|&index| index < ids.len());
        let id = error.headers().get("content-id");
        let by_id = || ids.clone().position(|own| id.is_some_and(|id| id == own));
        by_index.or_else(by_id).unwrap_or(0)
    }
}

/// Returns the index that starts the message, such as the 1 in
/// `{"odata.error": {"message": {"value": "1:no such item"}}}`.
fn failed_index(body: &[u8]) -> Option<usize> {
    let after = |text: &[u8], key: &str| Some(memmem::find(text, key.as_bytes())? + key.len());
    let error = &body[after(body, r#""odata.error""#)?..];
    let (_, message) = split_once(&error[after(error, r#""value""#)?..], b'"')?;
    decimal(split_once(message, b':')?.0)
}
