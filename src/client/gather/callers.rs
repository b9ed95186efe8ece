//! Gives each caller of a batch its result.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::header::{CONTENT_LENGTH, SET_COOKIE};
use http::{HeaderValue, Response};

use super::queue::{Caller, Reply};
use crate::client::call::Call;
use crate::client::error::Error;
use crate::client::pairing::PairedSlots;
use crate::model::BATCH_REJECTED;

/// An extension on each response whose request has travelled in a batch, and on no other.
#[derive(Clone, Copy, Debug)]
pub struct Gathered {
    batch_size: usize,
}

impl Gathered {
    /// Returns the number of calls in that batch.
    pub fn batch_size(&self) -> usize {
        self.batch_size
    }
}

/// The callers of a batch that has been sent.
pub(super) struct Callers<'a> {
    calls: &'a [Call],
    /// A caller is taken out when it gets its result.
    waiting: Vec<Option<Caller>>,
    /// The `Set-Cookie` values of the envelope's response, which each caller gets.
    pub(super) cookies: Vec<HeaderValue>,
}

impl<'a> Callers<'a> {
    pub(super) fn new(calls: &'a [Call], callers: Vec<Caller>) -> Self {
        Self {
            calls,
            waiting: callers.into_iter().map(Some).collect(),
            cookies: Vec::new(),
        }
    }

    pub(super) fn all_have_results(&self) -> bool {
        self.waiting.iter().all(Option::is_none)
    }

    /// Awaits `work`, or returns `None` as soon as no caller is waiting any more.
    pub(super) async fn while_wanted<F: Future>(&mut self, work: F) -> Option<F::Output> {
        match select(pin!(work), poll_fn(|cx| self.poll_all_gone(cx))).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// Gives a caller its slot, or has it send its request alone if that never reached a handler.
    pub(super) fn give_slot(&mut self, index: usize, slot: Result<Response<Bytes>, Error>) {
        if slot.as_ref().is_ok_and(is_rejected) {
            self.send_back(index, "the server does not take it in a batch");
        } else {
            self.give(index, slot);
        }
    }

    /// Gives each caller that is still waiting its slot, or an error if it has none.
    pub(super) fn give_slots(&mut self, PairedSlots { of_calls, error }: PairedSlots) {
        let empty = || Error::new("the batch's answer has nothing in its slot").after_sending();
        for (index, slot) in of_calls.into_iter().enumerate() {
            if self.waiting[index].is_some() {
                let missing = || error.clone().unwrap_or_else(empty);
                self.give_slot(index, slot.and_then(|slot| slot.ok_or_else(missing)));
            }
        }
    }

    /// Gives the same result to each caller that is still waiting.
    pub(super) fn give_all(&mut self, result: &Result<Response<Bytes>, Error>) {
        for index in 0..self.calls.len() {
            self.give(index, result.clone());
        }
    }

    /// Has each caller that is still waiting send its request alone.
    pub(super) fn send_all_back(&mut self, why: &'static str) {
        for index in 0..self.calls.len() {
            self.send_back(index, why);
        }
    }

    fn send_back(&mut self, index: usize, why: &'static str) {
        if let Some(caller) = self.waiting[index].take() {
            let call = Box::new(self.calls[index].clone());
            let _ = caller.reply.send(Reply::Alone(call, why));
        }
    }

    fn give(&mut self, index: usize, result: Result<Response<Bytes>, Error>) {
        if let Some(caller) = self.waiting[index].take() {
            let result = result.map(|response| self.finish(response));
            let _ = caller.reply.send(Reply::Done(result));
        }
    }

    fn finish(&self, mut response: Response<Bytes>) -> Response<Bytes> {
        // A server that rewrites a JSON body for its batch may leave the old length.
        let length = response.body().len();
        if let Some(stated) = response.headers_mut().get_mut(CONTENT_LENGTH) {
            *stated = length.into();
        }
        for cookie in &self.cookies {
            let _ = response
                .headers_mut()
                .try_append(SET_COOKIE, cookie.clone());
        }
        let batch_size = self.calls.len();
        response.extensions_mut().insert(Gathered { batch_size });
        response
    }

    fn poll_all_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for caller in self.waiting.iter_mut().flatten() {
            if !caller.reply.is_closed() {
                ready!(caller.reply.poll_closed(cx));
            }
        }
        Poll::Ready(())
    }
}

fn is_rejected(slot: &Response<Bytes>) -> bool {
    matches!(slot.status().as_u16(), 403 | 404)
        && slot
            .headers()
            .get(BATCH_REJECTED)
            .is_some_and(|value| value == "1")
}
