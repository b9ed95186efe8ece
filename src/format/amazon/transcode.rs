//! Converts the calls' responses to UTF-8, in which they are kept until the last one has arrived.

use bytes::Bytes;
use http::StatusCode;

use crate::body::compact;
use crate::error::Refusal;
use crate::model::{BufferedResponse, CallError};
use crate::wire::media::MediaType;
use crate::wire::xml;

pub(super) struct TranscodedResponse {
    pub(super) status: StatusCode,
    /// The body, in UTF-8 if it may be XML, and unchanged otherwise.
    pub(super) body: Bytes,
}

/// How much memory the conversion to UTF-8 may take in addition to `max_response_bytes`.
pub(super) struct TranscodeBudget {
    left: usize,
    limit: usize,
}

impl TranscodeBudget {
    /// Creates a budget that keeps a batch's responses within two and a half times the `limit`.
    pub(super) fn new(limit: usize) -> Self {
        let left = limit.saturating_add(limit / 5 * 2);
        Self { left, limit }
    }

    pub(super) fn hold(
        &mut self,
        response: BufferedResponse,
    ) -> Result<TranscodedResponse, Refusal> {
        let (status, body) = (response.status, compact(response.body.into_bytes()));
        // In UTF-16, a byte-order mark and a zero byte may come before the `<`.
        if body.iter().find(|byte| byte.is_ascii_graphic()) != Some(&b'<') {
            return Ok(TranscodedResponse { status, body });
        }
        match xml::to_utf8(&body, MediaType::of(&response.headers), self.left) {
            Ok(text) => {
                self.left = self
                    .left
                    .saturating_sub(text.len().saturating_sub(body.len()));
                Ok(TranscodedResponse { status, body: text })
            }
            Err(refusal) if refusal.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                let cause = format!("in UTF-8 {}", CallError::TooLarge { limit: self.limit });
                Err(Refusal::responses_too_large(cause).after_response(status))
            }
            Err(_) => Ok(TranscodedResponse { status, body }),
        }
    }
}
