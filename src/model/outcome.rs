//! The outcome of a call, which is what its slot shows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body::Body;
use http_body_util::combinators::UnsyncBoxBody;

use crate::body::{Payload, ResponseBody};
use crate::error::{BoxError, Refusal};
use crate::runtime::CallClock;
use crate::wire::head::named_by_connection;
use crate::wire::{Writer, media};

/// Marks a slot whose call the layer has kept from its handler. A client may safely send such a
/// request again without a batch.
pub(crate) const BATCH_REJECTED: HeaderName = HeaderName::from_static("batch-rejected");

pub(crate) enum Outcome {
    /// The service has responded, with any status.
    Responded(BufferedResponse),
    /// The layer responds, because the call is malformed, a check has rejected it, or the service
    /// has failed.
    Refused(Refusal),
    /// The call timed out or never started, or another call's failure has skipped it or rolled it
    /// back.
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

    /// Creates the error that replaces a redirect which has failed a group. `fate` says what
    /// happened to the call's work.
    pub(crate) fn redirected(index: usize, status: StatusCode, fate: &str) -> Self {
        let why = format!(
            "it answered {}, and a redirect fails its group because it may lead to a \
             login page, {fate}",
            status.as_u16()
        );
        let refusal = Refusal::of(StatusCode::FAILED_DEPENDENCY, "RedirectInGroup", why);
        Self::Refused(refusal.in_call(index))
    }

    /// Creates the outcome of a call whose service has failed. The cause is logged, and never sent
    /// to the client.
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

    /// Returns the service's response, if the slot shows it.
    #[inline]
    pub(crate) fn response_mut(&mut self) -> Option<&mut BufferedResponse> {
        match self {
            Self::Responded(response) => Some(response),
            _ => None,
        }
    }

    /// Returns the part of a long body that is still to be read, if there is one.
    #[inline]
    pub(crate) fn unread_mut(&mut self) -> Option<&mut UnreadBody> {
        self.response_mut()?.unread.as_deref_mut()
    }

    /// Returns the layer's own error, if the slot shows one.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Responded(_) => None,
            Self::Refused(refusal) | Self::Interrupted(refusal) => Some(refusal),
        }
    }

    /// Returns whether calls that depend on this one may run.
    #[inline]
    pub(crate) fn is_success(&self) -> bool {
        matches!(self, Self::Responded(response) if response.status.is_success())
    }

    pub(crate) fn is_not_modified(&self) -> bool {
        matches!(self, Self::Responded(response) if response.status == StatusCode::NOT_MODIFIED)
    }

    /// Returns whether the status shows that the handler has done its work, even if the response
    /// was lost afterwards. That is a 2xx, or the redirect that a form's handler sends.
    pub(crate) fn took_effect(&self) -> bool {
        let answered = match self {
            Self::Responded(response) => Some(response.status),
            Self::Refused(refusal) | Self::Interrupted(refusal) => refusal.lost_status(),
        };
        answered.is_some_and(|status| {
            status.is_success() || (status.is_redirection() && status != StatusCode::NOT_MODIFIED)
        })
    }

    /// Returns whether the call has failed. A redirect or a 304 is neither a success nor an error.
    pub(crate) fn is_error(&self) -> bool {
        !matches!(self, Self::Responded(response) if response.status.as_u16() < 400)
    }

    /// Puts [`BATCH_REJECTED`] on the layer's own 403 and 404. Removes it from the service's response,
    /// along with the headers that apply only to a connection.
    #[inline]
    pub(crate) fn finish_headers(&mut self) {
        match self {
            // Responses have few headers, so comparing them costs less than hashing the names.
            Self::Responded(BufferedResponse { headers, .. }) => {
                if headers
                    .keys()
                    .any(|name| name == BATCH_REJECTED || name == CONNECTION)
                {
                    let named = named_by_connection(headers.get_all(CONNECTION));
                    let names: Vec<_> = named.chain([CONNECTION, BATCH_REJECTED]).collect();
                    for name in names {
                        headers.remove(name);
                    }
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

    /// Returns the service's response, or the layer's error as JSON.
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

/// A response whose body has been read into memory.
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

    /// Creates a response with the status and headers of `refusal`, and the given body.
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

/// A response extension that marks a response as the layer's own rejection. The slot then shows the
/// rejection in the error shape of its format.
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
    #[error("the batch's responses are over the limit of {limit} bytes")]
    TooLarge { limit: usize },
    /// A `NoBatchLayer` has kept the call from its route.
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

/// A callback that is told what the call's slot finally shows.
pub(crate) type OnSlot = Box<dyn FnOnce(&Outcome) + Send>;

impl UnreadBody {
    /// Polls for the next data, which is empty for trailers and `None` at the end. This starts the
    /// call's timeout, which runs until it is stopped.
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
