//! Gives each caller of a batch its result, or has it send its request again.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, SET_COOKIE};
use http::{HeaderValue, Response};

use super::batch::{Batch, Member, Reply};
use crate::client::error::Error;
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

/// The callers of a closed batch. Each gets only the first reply that is meant for it.
pub(super) struct Callers<'a> {
    pub(super) batch: &'a Batch,
    /// The key of each call's request in the batch.
    pub(super) keys: Vec<usize>,
    /// The `Set-Cookie` values of the envelope's response, which each caller gets.
    pub(super) cookies: Vec<HeaderValue>,
}

impl Callers<'_> {
    /// Gives a caller its slot, or has it send its request alone if that never reached a handler.
    pub(super) fn give_slot(&self, index: usize, slot: Result<Response<Bytes>, Error>) {
        self.batch.reply(self.keys[index], |member| {
            if slot.as_ref().is_ok_and(is_rejected) {
                Reply::Alone(member, "the server does not accept it in a batch")
            } else {
                self.done(slot)
            }
        });
    }

    pub(super) fn give_all(&self, result: &Result<Response<Bytes>, Error>) {
        self.reply_to_all(|_| self.done(result.clone()));
    }

    pub(super) fn send_all_alone(&self, why: &'static str) {
        self.reply_to_all(|member| Reply::Alone(member, why));
    }

    /// Has the reads sent alone, and gives the writes the `error`.
    pub(super) fn send_reads_alone(&self, why: &'static str, error: &Error) {
        self.reply_to_all(|member| {
            if member.call.may_write() {
                Reply::Done(Err(error.clone()))
            } else {
                Reply::Alone(member, why)
            }
        });
    }

    pub(super) fn reply_to_all(&self, reply: impl Fn(Box<Member>) -> Reply) {
        for &key in &self.keys {
            self.batch.reply(key, &reply);
        }
    }

    fn done(&self, result: Result<Response<Bytes>, Error>) -> Reply {
        Reply::Done(result.map(|response| self.finish(response)))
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
        let batch_size = self.keys.len();
        response.extensions_mut().insert(Gathered { batch_size });
        response
    }
}

fn is_rejected(slot: &Response<Bytes>) -> bool {
    matches!(slot.status().as_u16(), 403 | 404)
        && slot
            .headers()
            .get(BATCH_REJECTED)
            .is_some_and(|value| value == "1")
}
