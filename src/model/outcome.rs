//! What goes into a slot.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body::Body;
use http_body_util::combinators::UnsyncBoxBody;

use crate::body::{Payload, ResponseBody};
use crate::error::{BoxError, Refusal};
use crate::runtime::CallClock;
use crate::wire::{Writer, media};

/// The header on a slot whose call the layer has kept from its handler. A client may send such a
/// request again by itself.
pub(crate) const BATCH_REJECTED: HeaderName = HeaderName::from_static("batch-rejected");

pub(crate) enum Outcome {
    /// The service answered, with any status.
    Responded(BufferedResponse),
    /// The layer answers: the call is bad, a check refused it, or the service failed.
    Refused(Refusal),
    /// A deadline cut the call off or passed before it started, or another call's failure kept
    /// it from running or undid it.
    Interrupted(Refusal),
}

impl Outcome {
    pub(crate) fn timed_out_before_start(index: usize) -> Self {
        let refusal = Refusal::deadline("the deadline passed before the call started");
        Self::Interrupted(refusal.in_call(index))
    }

    pub(crate) fn timed_out_while_running(index: usize) -> Self {
        let refusal = Refusal::deadline("the deadline passed while the call ran");
        Self::Interrupted(refusal.in_call(index))
    }

    pub(crate) fn skipped(index: usize, parent: usize) -> Self {
        let why = format!("it depends on call {}, which failed", parent + 1);
        Self::Interrupted(Refusal::new(StatusCode::FAILED_DEPENDENCY, why).in_call(index))
    }

    /// In place of a redirect that has failed a group. `fate` says what became of the call's work.
    pub(crate) fn redirected(index: usize, status: StatusCode, fate: &str) -> Self {
        let why = format!(
            "it answered {}, which fails a group as it may lead to a log-in page, {fate}",
            status.as_u16()
        );
        let refusal = Refusal::of(StatusCode::FAILED_DEPENDENCY, "RedirectInGroup", why);
        Self::Refused(refusal.in_call(index))
    }

    /// The service failed. The cause goes to the log and never to the client.
    pub(crate) fn failed(index: usize) -> Self {
        Self::Refused(Refusal::internal("the server failed while serving it").in_call(index))
    }

    #[inline]
    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::Responded(response) => response.status,
            Self::Refused(refusal) | Self::Interrupted(refusal) => refusal.status(),
        }
    }

    /// The service's answer, if the slot shows it.
    #[inline]
    pub(crate) fn response_mut(&mut self) -> Option<&mut BufferedResponse> {
        match self {
            Self::Responded(response) => Some(response),
            _ => None,
        }
    }

    /// What the layer says in place of the service, if it does.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Responded(_) => None,
            Self::Refused(refusal) | Self::Interrupted(refusal) => Some(refusal),
        }
    }

    /// Whether calls that depend on this one may run.
    #[inline]
    pub(crate) fn is_success(&self) -> bool {
        matches!(self, Self::Responded(response) if response.status.is_success())
    }

    pub(crate) fn is_not_modified(&self) -> bool {
        matches!(self, Self::Responded(response) if response.status == StatusCode::NOT_MODIFIED)
    }

    /// Whether the service answered as it does once it has done its work, even if that answer was
    /// then lost. That is 2xx or, from a form's handler, a redirect.
    pub(crate) fn took_effect(&self) -> bool {
        let answered = match self {
            Self::Responded(response) => Some(response.status),
            Self::Refused(refusal) | Self::Interrupted(refusal) => refusal.lost_status(),
        };
        answered.is_some_and(|status| {
            status.is_success() || (status.is_redirection() && status != StatusCode::NOT_MODIFIED)
        })
    }

    /// A redirect or a 304 is neither a success nor an error.
    pub(crate) fn is_error(&self) -> bool {
        !matches!(self, Self::Responded(response) if response.status.as_u16() < 400)
    }

    /// Puts [`BATCH_REJECTED`] on the layer's own 403 and 404, and removes it from anything else.
    #[inline]
    pub(crate) fn mark_if_rejected(&mut self) {
        match self {
            // Responses have few headers, so comparing them costs less than hashing the name.
            Self::Responded(response) => {
                if response.headers.keys().any(|name| name == BATCH_REJECTED) {
                    response.headers.remove(BATCH_REJECTED);
                }
            }
            Self::Refused(refusal) if matches!(refusal.status().as_u16(), 403 | 404) => {
                refusal
                    .headers_mut()
                    .insert(BATCH_REJECTED, HeaderValue::from(1));
            }
            Self::Refused(_) | Self::Interrupted(_) => {}
        }
    }

    /// The service's answer, or the layer's own in JSON.
    #[inline]
    pub(crate) fn into_buffered(self) -> BufferedResponse {
        match self {
            Self::Responded(response) => response,
            Self::Refused(refusal) | Self::Interrupted(refusal) => {
                BufferedResponse::json_error(refusal)
            }
        }
    }
}

/// A response with its body read.
#[derive(Default)]
pub(crate) struct BufferedResponse {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Payload,
    /// In a streamed batch, the part of a long body that is still to be read.
    pub(crate) unread: Option<Box<UnreadBody>>,
}

impl BufferedResponse {
    pub(crate) fn json_error(refusal: Refusal) -> Self {
        let mut out = Writer::default();
        out.put(r#"{"error":{"code":"#);
        out.number(refusal.status().as_u16());
        out.put(r#","type":"#).json_string(refusal.kind());
        out.put(r#","message":"#).json_string(refusal.message());
        Self::refusing(refusal, media::JSON, out.put("}}").take())
    }

    /// The status and headers of `refusal`, with a body that says the same.
    pub(crate) fn refusing(refusal: Refusal, content_type: &'static str, body: Payload) -> Self {
        let status = refusal.status();
        let mut headers = refusal.into_headers();
        headers.remove(CONTENT_LENGTH);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        Self {
            status,
            headers,
            body,
            unread: None,
        }
    }

    pub(crate) fn into_response<B>(self) -> Response<ResponseBody<B>> {
        let mut response = Response::new(ResponseBody::whole(self.body));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

/// A response extension that says that the layer, and not the service, has made the response. The
/// slot then shows the refusal in its format's own shape.
#[derive(Clone)]
pub(crate) struct RejectedInside(pub(crate) Refusal);

#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error("it failed: {0}")]
    Error(BoxError),
    #[error("it panicked")]
    Panic,
    #[error("the deadline passed")]
    Deadline,
    #[error("the batch's answers are over the limit of {limit} bytes")]
    TooLarge { limit: usize },
    /// A `NoBatchLayer` kept it from its route.
    #[error("{0}")]
    Refused(Refusal),
}

impl CallError {
    pub(crate) fn error(error: impl Into<BoxError>) -> Self {
        Self::Error(error.into())
    }
}

pub(crate) struct UnreadBody {
    pub(crate) body: UnsyncBoxBody<Bytes, BoxError>,
    pub(crate) clock: CallClock,
    /// Whether the call may have changed something.
    pub(crate) is_write: bool,
    pub(crate) on_slot: Option<OnSlot>,
}

/// Is told what the call's slot shows in the end.
pub(crate) type OnSlot = Box<dyn FnOnce(&Outcome) + Send>;

impl UnreadBody {
    /// The next data, which is empty for trailers, or `None` at the end. The call's time runs
    /// from now until its clock is stopped.
    pub(crate) fn poll_data(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, CallError>> {
        self.clock.resume();
        if self.clock.timer.poll(cx).is_ready() {
            return Poll::Ready(Err(CallError::Deadline));
        }
        let poll = AssertUnwindSafe(|| Pin::new(&mut self.body).poll_frame(cx));
        let frame = ready!(catch_unwind(poll).map_err(|_| CallError::Panic)?);
        let frame = frame.transpose().map_err(CallError::Error)?;
        Poll::Ready(Ok(frame.map(|frame| frame.into_data().unwrap_or_default())))
    }
}
