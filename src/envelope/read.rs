//! Reads a request's body into one buffer, up to the limit.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http_body::Frame;
use http_body_util::LengthLimitError;

use crate::body::{RequestBody, poll_bytes};
use crate::dispatch::SendBody;
use crate::error::{BoxError, Refusal};
use crate::runtime::{Deadline, YieldCounter};
use crate::wire::decimal;

/// A request's body, and what has been read of it.
pub(super) struct EnvelopeBody<B> {
    /// This is `None` once the body has ended.
    unread: Option<Pin<Box<B>>>,
    buffer: Buffer,
    trailers: Option<Frame<Bytes>>,
    /// The reason why the rest cannot be read, if there is one.
    refusal: Option<Refusal>,
    yield_counter: YieldCounter,
}

impl<B: SendBody> EnvelopeBody<B> {
    pub(super) fn new(head: &Parts, body: B, limit: usize) -> Self {
        let header = head.headers.get(CONTENT_LENGTH);
        let stated = header.and_then(|length| decimal(length.as_bytes()));
        let hinted = body.size_hint().lower().try_into().unwrap_or(usize::MAX);
        Self {
            unread: Some(Box::pin(body)),
            buffer: Buffer {
                first: Bytes::new(),
                joined: Vec::new(),
                declared: hinted.max(stated.unwrap_or(0)),
                limit,
            },
            trailers: None,
            refusal: None,
            yield_counter: YieldCounter::default(),
        }
    }

    /// Reads the whole body of a batch.
    pub(super) async fn read(mut self, deadline: Deadline) -> Result<Bytes, Refusal> {
        let limit = self.buffer.limit;
        if self.buffer.declared <= limit {
            let arrived = deadline.race(poll_fn(|cx| self.poll_all(cx))).await;
            arrived.ok_or_else(too_slow)?;
        }
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        if self.buffer.declared.max(self.buffer.len()) > limit {
            let message =
                format!("the body is over the limit of {limit} bytes: send smaller batches");
            return Err(Refusal::too_large(message));
        }
        Ok(self.buffer.into_bytes())
    }

    /// Reads a body that may be meant for the app, up to the limit, and returns what `shows_batch`
    /// says about it. A body that breaks counts as a batch, and is then rejected.
    ///
    /// The same goes for a body that is still arriving after `timeout`, if it looks like a batch or
    /// has stalled for that long. An upload for the app may take longer, as long as it makes
    /// progress.
    pub(super) async fn is_batch(
        &mut self,
        shows_batch: impl Fn(&[u8]) -> Result<bool, Refusal>,
        timeout: Option<Duration>,
    ) -> bool {
        let mut deadline = Deadline::after(timeout);
        loop {
            let mut stalls_at = deadline;
            let read = poll_fn(|cx| {
                let before = self.buffer.len();
                let polled = self.poll_all(cx);
                if self.buffer.len() > before {
                    stalls_at = Deadline::after(timeout);
                }
                polled
            });
            let has_ended = deadline.race(read).await.is_some();
            let is_batch = self.refusal.is_some()
                || shows_batch(self.buffer.as_slice()).unwrap_or_else(|refusal| {
                    self.refusal = Some(refusal);
                    true
                });
            if has_ended {
                return is_batch;
            }
            if is_batch || stalls_at.has_passed() {
                self.refusal.get_or_insert_with(too_slow);
                return true;
            }
            deadline = stalls_at;
        }
    }

    /// Returns the body as it arrived, for a request that turned out not to be a batch.
    pub(super) fn replay(self) -> RequestBody<B> {
        let bytes = self.buffer.into_bytes();
        let data = (!bytes.is_empty()).then(|| Frame::data(bytes));
        RequestBody::replayed(data.into_iter().chain(self.trailers).collect(), self.unread)
    }

    /// Reads frames. It is ready at the body's end, at an error, or once the limit has been passed.
    fn poll_all(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while self.refusal.is_none() && self.buffer.len() <= self.buffer.limit {
            let Some(body) = &mut self.unread else { break };
            ready!(self.yield_counter.poll_before_frame(cx));
            match ready!(poll_bytes(body.as_mut(), cx)) {
                None => self.unread = None,
                Some(Err(error)) => self.refusal = Some(broken(error.into(), self.buffer.len())),
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => self.buffer.push(data),
                    Err(trailers) => self.trailers = Some(trailers),
                },
            }
        }
        Poll::Ready(())
    }
}

/// Joins frames. A body of one frame is never copied.
struct Buffer {
    first: Bytes,
    joined: Vec<u8>,
    declared: usize,
    limit: usize,
}

impl Buffer {
    fn len(&self) -> usize {
        self.first.len() + self.joined.len()
    }

    fn as_slice(&self) -> &[u8] {
        if self.joined.is_empty() {
            &self.first
        } else {
            &self.joined
        }
    }

    fn into_bytes(self) -> Bytes {
        if self.joined.is_empty() {
            self.first
        } else {
            self.joined.into()
        }
    }

    fn push(&mut self, data: Bytes) {
        if self.len() == 0 {
            self.first = data;
        } else if !data.is_empty() {
            self.reserve(self.len() + data.len());
            self.joined.extend_from_slice(&mem::take(&mut self.first));
            self.joined.extend_from_slice(&data);
        }
    }

    fn reserve(&mut self, needed: usize) {
        if needed <= self.joined.capacity() {
            return;
        }
        // A declared length is allocated only once a sixteenth of it has arrived.
        let is_believed = (needed..needed.saturating_mul(16)).contains(&self.declared);
        let wanted = if is_believed {
            self.declared
        } else {
            needed + needed / 4
        };
        let capacity = wanted.min(self.limit).max(needed);
        self.joined.reserve_exact(capacity - self.joined.len());
    }
}

fn too_slow() -> Refusal {
    let message = "the deadline passed before the whole batch had arrived";
    Refusal::new(StatusCode::REQUEST_TIMEOUT, message)
}

fn broken(error: BoxError, size: usize) -> Refusal {
    let error: &(dyn std::error::Error + 'static) = &*error;
    if std::iter::successors(Some(error), |error| error.source())
        .any(|e| e.is::<LengthLimitError>())
    {
        return Refusal::too_large("the body is over the server's limit");
    }
    Refusal::unreadable(format!("the body broke off after {size} bytes"))
}
