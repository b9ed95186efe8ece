//! Pairs the slots of a batch's response with the calls that were sent.

use std::collections::HashMap;

use bytes::Bytes;
use http::{HeaderMap, Response};
use memchr::memmem;

use super::call::{OutgoingCall, Slot};
use super::error::Error;
use super::format::Format;
use crate::error::Refusal;
use crate::wire::preferences::Continuation;
use crate::wire::{decimal, split_once};

/// A batch that has been sent.
pub(super) struct Sent<'a> {
    pub(super) format: Format,
    pub(super) headers: &'a HeaderMap,
    pub(super) calls: &'a [OutgoingCall],
    pub(super) ids: Vec<String>,
}

/// Finds the call of each slot, by its id or else by its position.
pub(super) struct Pairing<'a, F> {
    sent: &'a Sent<'a>,
    /// Takes the index of a call and its slot.
    give: F,
    has_slot: Vec<bool>,
    /// The index of each id. Slots usually come in order, so this is filled only if one does not.
    indexes: Option<HashMap<&'a String, usize>>,
    /// The call that a slot without an id belongs to.
    next: usize,
    slots_seen: usize,
    first_error: Option<Error>,
}

impl<'a, F: FnMut(usize, Result<Response<Bytes>, Error>)> Pairing<'a, F> {
    pub(super) fn new(sent: &'a Sent<'a>, give: F) -> Self {
        Self {
            sent,
            give,
            has_slot: vec![false; sent.calls.len()],
            indexes: None,
            next: 0,
            slots_seen: 0,
            first_error: None,
        }
    }

    /// Takes the `slots` and hands them out. It leaves a first slot that may turn out to be an error
    /// of the whole batch.
    pub(super) fn add(&mut self, slots: &mut Vec<Slot>) {
        if self.error_of_all(slots).is_none() {
            slots.drain(..).for_each(|slot| self.pair(slot));
        }
    }

    /// Hands out the last `slots`, which came before the syntax `error` if there was one.
    pub(super) fn finish(
        mut self,
        mut slots: Vec<Slot>,
        error: Option<Refusal>,
    ) -> Result<(), Error> {
        if let Some(error) = self.error_of_all(&slots) {
            return Err(Error::refused(error.clone()).after_sending());
        }
        self.add(&mut slots);
        match error.map(Error::unreadable).or(self.first_error) {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn error_of_all<'s>(&self, slots: &'s [Slot]) -> Option<&'s Response<Bytes>> {
        if self.slots_seen > 0 {
            return None;
        }
        self.sent.error_of_all(slots)
    }

    fn pair(&mut self, Slot { id, response }: Slot) {
        let (sent, next) = (self.sent, self.next);
        self.slots_seen += 1;
        let error = response.as_ref().ok().and_then(Option::as_ref);
        let error = error.filter(|response| response.status().as_u16() >= 400);
        let index = match id {
            Some(id) if sent.ids.get(next) == Some(&id) => Some(next),
            Some(id) => {
                let by_id = || sent.ids.iter().zip(0..).collect();
                self.indexes.get_or_insert_with(by_id).get(&id).copied()
            }
            None => Some(next + error.map_or(0, |error| sent.index_in_group(next, error))),
        };
        let Some(index) = index.filter(|&index| self.has_slot.get(index) == Some(&false)) else {
            let cause = format!(
                "slot {} does not belong to a call that is waiting for its response",
                self.slots_seen
            );
            self.first_error
                .get_or_insert_with(|| Error::unreadable(cause));
            self.next = sent.calls.len().min(next + 1);
            return;
        };
        // One error may be the response to a whole change set.
        self.next = match error {
            Some(_) => index + sent.rest_of_group(index),
            None => index + 1,
        };
        if let Some(slot) = response.transpose() {
            self.has_slot[index] = true;
            (self.give)(index, slot.map_err(Error::unreadable));
        }
    }
}

impl Sent<'_> {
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
