//! Reads a call's response, within the limit that a batch's answers share.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::ready;

use bytes::Buf;
use http::{Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;

use crate::body::{Payload, poll_bytes};
use crate::call::{Answer, Outcome, Tail};
use crate::error::{BoxError, Refusal};
use crate::time::{Deadline, Pace};
use crate::wire::Writer;

/// A streamed batch reads this much of a body before it opens the slot.
const LONG: usize = 256 * 1024;

/// One call's share of the bytes that a batch's answers may take. Dropping it gives them back.
#[derive(Debug)]
pub(crate) struct Limit {
    used: Arc<AtomicUsize>,
    max: usize,
    own: usize,
    long_bodies: bool,
}

impl Limit {
    pub(super) fn new(max: usize) -> Self {
        Self {
            used: Arc::default(),
            max,
            own: 0,
            long_bodies: false,
        }
    }

    pub(super) fn stream(&mut self, long_bodies: bool) {
        self.long_bodies = long_bodies;
    }

    #[inline]
    pub(super) fn for_call(&self, whole: bool) -> Self {
        Self {
            used: Arc::clone(&self.used),
            max: self.max,
            own: 0,
            long_bodies: self.long_bodies && !whole,
        }
    }

    /// The answer is complete, so its bytes stay counted.
    #[inline]
    fn keep(&mut self) {
        self.own = 0;
    }

    #[inline]
    fn take(&mut self, bytes: usize) -> bool {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.max);
        let fits = self.used.fetch_update(Relaxed, Relaxed, add).is_ok();
        self.own += if fits { bytes } else { 0 };
        fits
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        if self.own > 0 {
            self.used.fetch_sub(self.own, Relaxed);
        }
    }
}

pub(super) fn read<B>(
    response: Response<B>,
    index: usize,
    is_head: bool,
    mut limit: Limit,
    deadline: Deadline,
) -> impl Future<Output = Result<Outcome, BoxError>>
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    let (head, body) = response.into_parts();
    let mut answer = Answer {
        status: head.status,
        headers: head.headers,
        body: Payload::default(),
        tail: None,
    };
    // Only these two move into the future, which keeps it small and cheap to place.
    async move {
        if is_head || matches!(head.status.as_u16(), ..200 | 204 | 304) {
            return Ok(Outcome::Answered(answer));
        }
        // Only a body that may outlive this future is boxed.
        let (mut boxed, mut pinned) = (None, std::pin::pin!(None));
        if limit.long_bodies {
            boxed = Some(Box::pin(body));
        } else {
            pinned.set(Some(body));
        }
        let (mut more, mut pace) = (None::<Box<Writer>>, Pace::default());
        while let Some(mut body) =
            (boxed.as_mut().map(|body| body.as_mut())).or(pinned.as_mut().as_pin_mut())
        {
            if body.is_end_stream() {
                break;
            }
            if limit.long_bodies
                && answer.body.len() + more.as_ref().map_or(0, |more| more.len()) > LONG
            {
                answer.tail = boxed.take().map(|body| {
                    let body = body
                        .map_frame(|frame| {
                            frame.map_data(|mut data| data.copy_to_bytes(data.remaining()))
                        })
                        .map_err(Into::into)
                        .boxed_unsync();
                    Box::new(Tail { body, deadline })
                });
                break;
            }
            let next = poll_fn(|cx| {
                ready!(pace.poll_step(cx));
                poll_bytes(body.as_mut(), cx).map_err(Into::<BoxError>::into)
            });
            let Some(frame) = next.await else { break };
            let Ok(data) = frame?.into_data() else {
                continue;
            };
            if !limit.long_bodies && !limit.take(data.len()) {
                return Ok(does_not_fit(index, answer.status, limit.max));
            }
            if answer.body.is_empty() {
                answer.body = Payload::new(data);
            } else {
                more.get_or_insert_default().piece(data);
            }
        }
        if let Some(mut more) = more {
            (more.take().into_pieces()).for_each(|piece| answer.body.push(piece));
        }
        limit.keep();
        Ok(Outcome::Answered(answer))
    }
}

#[cold]
fn does_not_fit(index: usize, status: StatusCode, max: usize) -> Outcome {
    let message = format!(
        "the call ran and answered {}, but the batch's answers are over the limit of {max} bytes",
        status.as_u16()
    );
    let refusal = Refusal::of(StatusCode::INSUFFICIENT_STORAGE, "AnswersTooLarge", message);
    Outcome::Refused(refusal.in_call(index))
}
