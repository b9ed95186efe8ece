//! From the response to a batch to each call's answer.

use std::collections::HashMap;

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use memchr::memmem;

use super::call::{Call, Slot};
use super::error::Error;
use super::format::Form;
use crate::error::{BoxError, Refusal};
use crate::wire::media::{MIXED, MediaType};
use crate::wire::preferences::Continuation;
use crate::wire::{decimal, split_once};

pub(super) struct Answers {
    /// For each call, `None` if nothing answers it, and an error if its slot cannot be read.
    pub(super) of_calls: Vec<Result<Option<Response<Bytes>>, Error>>,
    /// What is wrong with the rest of the response, if anything is.
    pub(super) fault: Option<Error>,
}

/// A batch that has been sent.
pub(super) struct Sent<'a> {
    pub(super) form: Form,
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
    ) -> Result<Answers, Error> {
        let (head, body) = response.into_parts();
        let body = Limited::new(body, limit).collect().await;
        let body = body
            .map_err(|error| Error::while_reading(error, limit))?
            .to_bytes();
        let mut slots = Vec::new();
        let fault = self.form.read(&head.headers, &body, &mut slots).err();
        // Dataverse gives the envelope the status of a call that failed.
        if !head.status.is_success() && !self.is_answer(&head.headers, &body, &slots) {
            return Err(Error::refused(Response::from_parts(head, body)));
        }
        self.pair(slots, fault)
    }

    /// Pairs the calls with the `slots` that could be read before the `fault`, if there was one.
    pub(super) fn pair(&self, slots: Vec<Slot>, fault: Option<Refusal>) -> Result<Answers, Error> {
        if let Some(error) = self.error_of_all(&slots) {
            return Err(Error::refused(error.clone()).after_sending());
        }
        let mut answers = self.match_up(slots);
        answers.fault = fault.map(Error::unreadable).or(answers.fault);
        Ok(answers)
    }

    /// Whether a response is the answer to calls that have run, even one that cannot be read.
    fn is_answer(&self, headers: &HeaderMap, body: &[u8], slots: &[Slot]) -> bool {
        if MediaType::of(headers).is(MIXED) {
            return true;
        }
        if self.form.is_odata() {
            return !slots.is_empty() || body.starts_with(br#"{"responses""#);
        }
        // A list of errors may well have codes too.
        slots.len() == self.calls.len() && slots.iter().any(|slot| slot.answer.is_ok())
    }

    /// Azure's blob service refuses a batch by one part that is no call's. Where the first error
    /// may stop a batch, such a part is the first call's.
    fn error_of_all<'s>(&self, slots: &'s [Slot]) -> Option<&'s Response<Bytes>> {
        let [
            Slot {
                id: None,
                answer: Ok(Some(error)),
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
        self.form.is_odata() && !goes_on
    }

    fn match_up(&self, slots: Vec<Slot>) -> Answers {
        let mut of_calls = Vec::from_iter(self.calls.iter().map(|_| Ok(None)));
        let (mut places, mut next, mut fault) = (None, 0, None);
        for (position, Slot { id, answer }) in slots.into_iter().enumerate() {
            let error = answer.as_ref().ok().and_then(Option::as_ref);
            let error = error.filter(|answer| answer.status().as_u16() >= 400);
            // Slots usually come in order, and then need no search.
            let place = match id {
                Some(id) if self.ids.get(next) == Some(&id) => Some(next),
                Some(id) => {
                    let by_id = || HashMap::<_, _>::from_iter(self.ids.iter().zip(0..));
                    places.get_or_insert_with(by_id).get(&id).copied()
                }
                None => Some(next + error.map_or(0, |error| self.place_in_group(next, error))),
            };
            let is_open = |&place: &usize| matches!(of_calls.get(place), Some(Ok(None)));
            let Some(place) = place.filter(is_open) else {
                let cause = format!("slot {} belongs to no open call", position + 1);
                fault.get_or_insert_with(|| Error::unreadable(cause));
                next = self.calls.len().min(next + 1);
                continue;
            };
            // One error may answer a whole change set.
            next = place
                + if error.is_some() {
                    self.rest_of_group(place)
                } else {
                    1
                };
            of_calls[place] = answer.map_err(Error::unreadable);
        }
        Answers { of_calls, fault }
    }

    /// How many calls there are from this one to the end of its group. It is 1 for one in no group.
    fn rest_of_group(&self, call: usize) -> usize {
        let later = self.calls.iter().skip(call + 1);
        1 + later
            .take_while(|other| other.is_grouped_with(&self.calls[call]))
            .count()
    }

    /// Which call of the group that starts at `first` an `error` is about, where its part has no id.
    ///
    /// Azure starts the message with the call's index. Version 2 puts the id among the headers.
    fn place_in_group(&self, first: usize, error: &Response<Bytes>) -> usize {
        let ids = self.ids.iter().skip(first).take(self.rest_of_group(first));
        let by_index = failed_index(error.body()).filter(|&index| index < ids.len());
        let id = error.headers().get("content-id");
        let by_id = || ids.clone().position(|own| id.is_some_and(|id| id == own));
        by_index.or_else(by_id).unwrap_or(0)
    }
}

/// The 1 in `{"odata.error": {"message": {"value": "1:no such item"}}}`.
fn failed_index(body: &[u8]) -> Option<usize> {
    let after = |text: &[u8], key: &str| Some(memmem::find(text, key.as_bytes())? + key.len());
    let error = &body[after(body, r#""odata.error""#)?..];
    let (_, message) = split_once(&error[after(error, r#""value""#)?..], b'"')?;
    decimal(split_once(message, b':')?.0)
}
