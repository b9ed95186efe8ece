//! Reads a call's response into memory, within the limit that a batch's responses share.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body::Body;
use http_body_util::combinators::UnsyncBoxBody;

use super::bounds::SendBody;
use super::failure::Stage;
use super::quota::ResponseQuota;
use crate::body::{Payload, poll_bytes};
use crate::error::BoxError;
use crate::model::{BufferedResponse, CallError, RejectedInside, UnreadBody, is_write};
use crate::runtime::{CallClock, TimeLimit, YieldCounter};
use crate::wire::Writer;

/// A streamed batch reads this much of a body before it opens the slot.
const LONG: usize = 256 * 1024;

/// Heads up to this size do not count against `max_response_bytes`. `max_calls` bounds their sum.
const FREE_HEAD: usize = 1024;

/// The memory that a header takes in addition to its value.
const HEADER_OVERHEAD: usize = 64;

/// How a call's response body is read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum BodyMode {
    /// All of it is read, and counts against `max_response_bytes`.
    #[default]
    Whole,
    /// The rest of a long body is left unread. Nothing is counted, because the window limits
    /// the memory.
    Start,
    /// The rest of a long body is left unread, and what is read counts until it is sent.
    CountedStart,
}

/// Returns how many bytes of a response's head count against `max_response_bytes`.
#[inline]
pub(super) fn counted_head_size(headers: &HeaderMap) -> usize {
    let values: usize = headers.values().map(HeaderValue::len).sum();
    (values + HEADER_OVERHEAD * headers.len()).saturating_sub(FREE_HEAD)
}

/// Reads one response. Once that has been taken out, the reader can be used for another.
pub(super) struct Reader {
    response: BufferedResponse,
    /// The frames after the first, which may be many and small.
    more: Writer,
    quota: ResponseQuota,
    yield_counter: YieldCounter,
    is_head: bool,
    pub(super) is_write: bool,
    pub(super) stage: Stage,
    mode: BodyMode,
    /// The time within which the rest of a long body has to be read.
    time: TimeLimit,
}

impl Reader {
    pub(super) fn new(quota: ResponseQuota) -> Self {
        Self {
            response: BufferedResponse::default(),
            more: Writer::default(),
            quota,
            yield_counter: YieldCounter::default(),
            is_head: false,
            is_write: false,
            stage: Stage::default(),
            mode: BodyMode::Whole,
            time: TimeLimit::default(),
        }
    }

    /// Prepares for the response to a request with this `method`.
    #[inline]
    pub(super) fn expect(&mut self, method: &Method, mode: BodyMode, time: TimeLimit) {
        self.is_head = method == Method::HEAD;
        self.is_write = is_write(method);
        self.stage = Stage::default();
        self.mode = mode;
        self.time = time;
        self.yield_counter = YieldCounter::default();
    }

    #[inline]
    pub(super) fn leaves_long_body(&self) -> bool {
        self.mode != BodyMode::Whole
    }

    /// Takes the response's head. Returns whether HTTP lets a body follow it.
    #[inline]
    pub(super) fn head(&mut self, head: Parts) -> Result<bool, CallError> {
        if head.status == StatusCode::FORBIDDEN {
            if let Some(RejectedInside(refusal)) = head.extensions.get() {
                return Err(CallError::Refused(refusal.clone()));
            }
        }
        self.stage = Stage::Responded(head.status);
        if self.mode != BodyMode::Start {
            match counted_head_size(&head.headers) {
                0 => {}
                excess => self.quota.take(excess)?,
            }
        }
        self.response.status = head.status;
        self.response.headers = head.headers;
        Ok(!self.is_head && !matches!(head.status.as_u16(), ..200 | 204 | 304))
    }

    /// Reads all of `body`, within the limit that the batch's responses share.
    #[inline]
    pub(super) fn poll_whole(
        &mut self,
        mut body: Pin<&mut impl SendBody>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), CallError>> {
        while let Some(data) = ready!(self.poll_data(body.as_mut(), cx))? {
            self.quota.take(data.len())?;
            self.push(data);
        }
        Poll::Ready(Ok(()))
    }

    /// Reads `body` until it ends or turns out to be long. The rest of a long body moves into the
    /// response.
    pub(super) fn poll_start(
        &mut self,
        body: &mut UnsyncBoxBody<Bytes, BoxError>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), CallError>> {
        while self.response.body.len() + self.more.len() <= LONG {
            let Some(data) = ready!(self.poll_data(Pin::new(&mut *body), cx))? else {
                return Poll::Ready(Ok(()));
            };
            if self.mode == BodyMode::CountedStart {
                self.quota.take(data.len())?;
            }
            self.push(data);
        }
        if !body.is_end_stream() {
            let mut clock = CallClock::new(self.time);
            clock.stop();
            let (body, is_write) = (mem::take(body), self.is_write);
            self.response.unread = Some(Box::new(UnreadBody {
                body,
                clock,
                is_write,
                on_slot: None,
            }));
        }
        Poll::Ready(Ok(()))
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> BufferedResponse {
        self.quota.keep();
        if self.more.len() > 0 {
            let more = mem::take(&mut self.more).take().into_pieces();
            more.for_each(|piece| self.response.body.push(piece));
        }
        mem::take(&mut self.response)
    }

    /// Returns the next data, or `None` at the end. Trailers are skipped.
    #[inline]
    fn poll_data(
        &mut self,
        mut body: Pin<&mut impl SendBody>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, CallError>> {
        while !body.is_end_stream() {
            ready!(self.yield_counter.poll_before_frame(cx));
            let Some(frame) = ready!(poll_bytes(body.as_mut(), cx)) else {
                break;
            };
            if let Ok(data) = frame.map_err(CallError::error)?.into_data() {
                return Poll::Ready(Ok(Some(data)));
            }
        }
        Poll::Ready(Ok(None))
    }

    #[inline(always)]
    fn push(&mut self, data: Bytes) {
        if self.response.body.is_empty() {
            self.response.body = Payload::new(data);
        } else {
            self.more.piece(&data);
        }
    }
}
