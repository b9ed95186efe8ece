//! Sends slots while later calls still run.
//!
//! The calls run in a task of their own. If the response body drove them, a reader that stalls
//! would freeze them with whatever permits and locks they hold.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::{FutureExt, StreamExt};
use http::Response;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use tracing::Instrument;

use crate::body::ResponseBody;
use crate::dispatch::Dispatcher;
use crate::error::BoxError;
use crate::format::{Encode, Reply, Slot};
use crate::model::Outcome;
use crate::runtime::Task;
use crate::wire::Writer;

/// Output is sent once it is this long, or sooner if the next slot is not ready.
const FLUSH: usize = 48 * 1024;

/// Starts the calls, and returns the response that their slots will arrive in.
pub(super) fn encode<B>(
    mut dispatcher: Dispatcher,
    reply: Reply,
    window: usize,
) -> Response<ResponseBody<B>> {
    let (head, mut encoder) = reply.into_parts();
    dispatcher.stream(window, encoder.long_bodies().is_some());
    let (frames, received) = mpsc::channel(1);
    let sender = Sender {
        dispatcher,
        frames,
        out: Writer::default(),
    };
    let task = Task::spawn(sender.run(encoder).in_current_span());
    // Only the task can say whether the frames were the whole answer.
    let fault = task.into_stream().filter_map(|ended| {
        let error = ended
            .unwrap_or_else(|| Err("a call's body panicked".into()))
            .err();
        if let Some(error) = &error {
            tracing::error!(%error, "a streamed batch broke off");
        }
        std::future::ready(error.map(Err))
    });
    let frames = received.map(|data| Ok(Frame::data(data))).chain(fault);
    Response::from_parts(head, ResponseBody::boxed(StreamBody::new(frames)))
}

struct Sender {
    dispatcher: Dispatcher,
    frames: mpsc::Sender<Bytes>,
    out: Writer,
}

impl Sender {
    async fn run(mut self, mut encoder: Box<dyn Encode>) -> Result<(), BoxError> {
        let batch = Arc::clone(self.dispatcher.batch());
        while let Some((index, outcome)) = self.next().await? {
            let id = batch.ids.get(index);
            self.slot(&mut *encoder, Slot { index, id }, outcome)
                .await?;
            if self.out.len() >= FLUSH {
                self.flush().await?;
            }
        }
        // The real head has left, and formats that stream do not change it.
        let (mut head, ()) = Response::new(()).into_parts();
        encoder.finish(&mut head, &mut self.out).await;
        self.flush().await
    }

    /// The next slot. What has been written is sent before waiting for it.
    async fn next(&mut self) -> Result<Option<(usize, Outcome)>, BoxError> {
        if let Poll::Ready(next) = poll_fn(|cx| Poll::Ready(self.dispatcher.poll_next(cx))).await {
            return Ok(next);
        }
        self.flush().await?;
        Ok(poll_fn(|cx| self.dispatcher.poll_next(cx)).await)
    }

    async fn slot(
        &mut self,
        encoder: &mut dyn Encode,
        slot: Slot<'_>,
        mut outcome: Outcome,
    ) -> Result<(), BoxError> {
        let long = match (&mut outcome, encoder.long_bodies()) {
            (Outcome::Answered(answer), Some(long)) => {
                answer.tail.take().map(|tail| (answer, tail, long))
            }
            _ => None,
        };
        let Some((answer, mut tail, long)) = long else {
            encoder.slot(slot, outcome, &mut self.out);
            return Ok(());
        };
        let mut left = tail.body.size_hint().exact();
        let length = left.map(|left| left.saturating_add(answer.body.len() as u64));
        let mut body = long.open(slot, answer, length, &mut self.out);
        while let Some(piece) = answer.body.pop() {
            body.piece(piece, &mut self.out)?;
        }
        const MISCOUNTED: &str = "a call's body is not as long as it said";
        loop {
            self.flush().await?;
            let mut next = pin!(tail.deadline.race(tail.body.frame()));
            let frame = poll_fn(|cx| {
                self.dispatcher.poll_in_flight(cx);
                next.as_mut().poll(cx)
            })
            .await;
            let frame = frame.filter(|_| !tail.deadline.has_passed());
            let Some(frame) = frame.ok_or("the deadline passed within a call's body")? else {
                break;
            };
            let piece = frame?.into_data().unwrap_or_default();
            if let Some(left) = &mut left {
                *left = left.checked_sub(piece.len() as u64).ok_or(MISCOUNTED)?;
            }
            body.piece(piece, &mut self.out)?;
        }
        if left.is_some_and(|left| left > 0) {
            return Err(MISCOUNTED.into());
        }
        body.finish(&mut self.out)
    }

    async fn flush(&mut self) -> Result<(), BoxError> {
        for frame in self.out.take().into_pieces() {
            let room = poll_fn(|cx| {
                self.dispatcher.poll_in_flight(cx);
                self.frames.poll_ready(cx)
            });
            let sent = room.await.and_then(|()| self.frames.start_send(frame));
            sent.map_err(|_| "the client has gone")?;
        }
        Ok(())
    }
}
