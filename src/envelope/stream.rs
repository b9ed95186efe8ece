//! Sends slots while later calls still run.
//!
//! The calls run in a task of their own. If the response body drove them, a reader that stalls
//! would freeze them with whatever permits and locks they hold.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use http::Response;
use http_body::Body;
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tracing::Instrument;

use crate::body::ResponseBody;
use crate::call::Outcome;
use crate::config::Config;
use crate::dispatch::Dispatcher;
use crate::error::BoxError;
use crate::format::{Encode, Reply, Slot};
use crate::task::Task;
use crate::wire::Writer;

/// Output is sent once it is this long, or sooner if the next slot is not ready.
const FLUSH: usize = 48 * 1024;

/// Starts the streamed response, or hands its arguments back if streaming is off.
pub(super) fn start<B>(
    config: &Config,
    mut dispatcher: Dispatcher,
    mut reply: Reply,
    service: &'static str,
) -> ControlFlow<Response<ResponseBody<B>>, (Dispatcher, Reply)> {
    let Some(window) = config.stream_window.filter(|_| reply.body().streams()) else {
        return ControlFlow::Continue((dispatcher, reply));
    };
    dispatcher.stream(window, reply.body_mut().long_bodies().is_some());
    ControlFlow::Break(reply.map(|encoder| {
        let (frames, mut received) = mpsc::channel(2);
        let sender = Sender {
            dispatcher,
            frames,
            out: Writer::default(),
        };
        let mut task = Some(Task::spawn(sender.run(encoder, service).in_current_span()));
        ResponseBody::streamed(Box::pin(futures_util::stream::poll_fn(move |cx| {
            if let Some(frame) = std::task::ready!(received.poll_recv(cx)) {
                return Poll::Ready(Some(Ok(frame)));
            }
            // Only the task can say whether that was the whole answer.
            let Some(running) = &mut task else {
                return Poll::Ready(None);
            };
            let ended = std::task::ready!(std::pin::Pin::new(running).poll(cx));
            task = None;
            let error = ended
                .unwrap_or_else(|_| Err("a call's body panicked".into()))
                .err();
            if let Some(error) = &error {
                tracing::error!(%error, "a streamed batch broke off");
            }
            Poll::Ready(error.map(Err))
        })))
    }))
}

struct Sender {
    dispatcher: Dispatcher,
    frames: mpsc::Sender<Bytes>,
    out: Writer,
}

impl Sender {
    #[cfg_attr(not(feature = "axum"), allow(unused_variables))]
    async fn run(mut self, mut encoder: Box<dyn Encode>, service: &str) -> Result<(), BoxError> {
        let batch = Arc::clone(self.dispatcher.batch());
        #[cfg(feature = "axum")]
        let mut placement = crate::axum::Placement::new(service);
        loop {
            let next = match poll_fn(|cx| Poll::Ready(self.dispatcher.poll_next(cx))).await {
                Poll::Ready(next) => next,
                Poll::Pending => {
                    self.flush().await?;
                    poll_fn(|cx| self.dispatcher.poll_next(cx)).await
                }
            };
            let Some((index, outcome)) = next else { break };
            #[cfg(feature = "axum")]
            placement.see(&outcome);
            let id = batch.ids.get(index);
            self.slot(&mut *encoder, Slot { index, id }, outcome)
                .await?;
            if self.out.len() >= FLUSH {
                self.flush().await?;
            }
        }
        #[cfg(feature = "axum")]
        placement.finish(|_, _| {});
        encoder.finish(&mut self.out);
        self.flush().await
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
            let frame = self
                .dispatcher
                .alongside(tail.deadline.race(tail.body.frame()))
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
            let sent = self.dispatcher.alongside(self.frames.send(frame)).await;
            sent.map_err(|_| "the client has gone")?;
        }
        Ok(())
    }
}
