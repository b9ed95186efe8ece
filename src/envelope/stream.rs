//! Sends slots while later calls still run.
//!
//! The calls run in a task of their own. If the response body drove them, a reader that stalls
//! would freeze them with whatever permits and locks they hold.

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::{FutureExt, StreamExt};
use http::{HeaderValue, Response};
use http_body::{Body, Frame};
use http_body_util::StreamBody;
use tracing::Instrument;

use crate::body::{Payload, ResponseBody};
use crate::dispatch::{Dispatcher, Streaming};
use crate::error::{BoxError, with_sources};
use crate::format::{Encode, EncodeBody, Reply, Slot};
use crate::model::{CallError, Outcome, UnreadBody};
use crate::runtime::Task;
use crate::wire::Writer;

/// Output is sent once it is this long, or sooner if the next slot is not ready.
const FLUSH: usize = 48 * 1024;

/// Starts the calls, and returns the response that their slots will arrive in.
pub(super) fn encode<B>(
    mut dispatcher: Dispatcher,
    reply: Reply,
    streaming: Streaming,
) -> Response<ResponseBody<B>> {
    let (mut head, encoder) = reply.into_parts();
    // Without this, nginx holds the slots back until its buffer is full.
    head.headers
        .insert("x-accel-buffering", HeaderValue::from_static("no"));
    dispatcher.stream(streaming);
    let (frames, received) = mpsc::channel(1);
    let sender = Sender {
        dispatcher,
        frames,
        out: Writer::default(),
        is_unordered: streaming.is_unordered,
    };
    let task = Task::spawn(sender.run(encoder).in_current_span());
    // Only the task's result says whether the frames were the whole response.
    let failure = task.into_stream().filter_map(|ended| {
        let error = ended
            .unwrap_or_else(|| Err("its task panicked".into()))
            .err();
        if let Some(error) = &error {
            tracing::error!(error = %with_sources(&**error), "a streamed batch broke off");
        }
        std::future::ready(error.map(Err))
    });
    let frames = received.map(|data| Ok(Frame::data(data))).chain(failure);
    Response::from_parts(head, ResponseBody::boxed(StreamBody::new(frames)))
}

struct Sender {
    dispatcher: Dispatcher,
    frames: mpsc::Sender<Bytes>,
    out: Writer,
    is_unordered: bool,
}

impl Sender {
    async fn run(mut self, mut encoder: Box<dyn Encode>) -> Result<(), BoxError> {
        let batch = Arc::clone(self.dispatcher.batch());
        let mut slots_left = batch.ids.len();
        while let Some((index, outcome)) = self.next().await? {
            let id = batch.ids.get(index);
            self.slot(&mut *encoder, Slot { index, id }, outcome)
                .await?;
            slots_left -= 1;
            if self.is_unordered && slots_left > 0 {
                encoder.announce_slot(&mut self.out);
            }
            if self.out.len() >= FLUSH {
                self.flush().await?;
            }
        }
        // The real head has been sent already, and formats that stream do not change it.
        let (mut head, ()) = Response::new(()).into_parts();
        encoder.finish(&mut head, &mut self.out).await;
        self.flush().await
    }

    /// Returns the next slot. What has been written so far is sent before waiting for it.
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
        if let (Some(response), Some(long)) = (outcome.response_mut(), encoder.long_bodies()) {
            if let Some(unread) = response.unread.take() {
                let left = unread.body.size_hint().exact();
                let length = left.map(|left| left.saturating_add(response.body.len() as u64));
                let body = long.open(slot, response, length, &mut self.out);
                return self
                    .long_body(body, mem::take(&mut response.body), *unread)
                    .await;
            }
        }
        encoder.slot(slot, outcome, &mut self.out);
        Ok(())
    }

    /// Sends the body of an open slot: first the `start` that has been read, and then the `unread`
    /// rest.
    async fn long_body(
        &mut self,
        mut encoder: Box<dyn EncodeBody>,
        start: Payload,
        mut unread: UnreadBody,
    ) -> Result<(), BoxError> {
        const MISCOUNTED: &str =
            "a call's body is not as long as it said in its size hint or its Content-Length";
        let mut left = unread.body.size_hint().exact();
        for piece in start.into_pieces() {
            self.send_piece(&mut *encoder, piece, &mut unread).await?;
        }
        while let Some(piece) = poll_fn(|cx| self.poll_unread(&mut unread, cx)).await? {
            if let Some(left) = &mut left {
                *left = left.checked_sub(piece.len() as u64).ok_or(MISCOUNTED)?;
            }
            self.send_piece(&mut *encoder, piece, &mut unread).await?;
        }
        if left.is_some_and(|left| left > 0) {
            return Err(MISCOUNTED.into());
        }
        encoder.finish(&mut self.out)
    }

    fn poll_unread(
        &mut self,
        unread: &mut UnreadBody,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, CallError>> {
        let mut has_polled_body = false;
        let data = self.dispatcher.poll_work(cx, |_, _, cx| {
            has_polled_body = true;
            unread.poll_data(cx)
        });
        // If the batch is yielding, the calls must not take the next slice before the body can.
        if has_polled_body {
            self.dispatcher.poll_in_flight(data.is_pending(), cx);
        }
        data
    }

    /// Sends one piece of a long body. The wait for the client does not count against the call's
    /// timeout, but it ends at the batch's deadline.
    async fn send_piece(
        &mut self,
        encoder: &mut dyn EncodeBody,
        piece: Bytes,
        unread: &mut UnreadBody,
    ) -> Result<(), BoxError> {
        encoder.piece(piece, &mut self.out)?;
        unread.clock.stop();
        let mut flush = pin!(self.flush());
        poll_fn(|cx| match flush.as_mut().poll(cx) {
            Poll::Pending => unread
                .clock
                .timer
                .poll(cx)
                .map(|()| Err(CallError::Deadline.into())),
            sent => sent,
        })
        .await
    }

    async fn flush(&mut self) -> Result<(), BoxError> {
        for frame in self.out.take().into_pieces() {
            // No window bounds what the calls may return meanwhile, so the client gets to read first.
            let mut lets_client_read = self.is_unordered;
            let room = poll_fn(|cx| {
                let room = self.frames.poll_ready(cx);
                if room.is_pending() {
                    if mem::take(&mut lets_client_read) {
                        self.dispatcher.end_time_slice();
                    }
                    self.dispatcher.poll_in_flight(false, cx);
                }
                room
            });
            let sent = room.await.and_then(|()| self.frames.start_send(frame));
            sent.map_err(|_| "the client has disconnected")?;
        }
        Ok(())
    }
}
