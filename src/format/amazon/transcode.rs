//! The calls' answers, which are held in UTF-8 until the last has come.

use bytes::Bytes;
use http::StatusCode;

use crate::body::compact;
use crate::error::Refusal;
use crate::model::{BufferedResponse, CallError};
use crate::wire::media::MediaType;
use crate::wire::xml;

pub(super) struct TranscodedResponse {
    pub(super) status: StatusCode,
    /// In UTF-8 if it may be XML, and otherwise as it came.
    pub(super) body: Bytes,
}

/// What converting answers to UTF-8 may take beside the limit on answers.
pub(super) struct TranscodeBudget {
    left: usize,
    limit: usize,
}

impl TranscodeBudget {
    /// With the answers themselves, this keeps a batch within two and a half times the `limit`.
    pub(super) fn new(limit: usize) -> Self {
        let left = limit.saturating_add(limit / 5 * 2);
        Self { left, limit }
    }

    pub(super) fn hold(
        &mut self,
        response: BufferedResponse,
    ) -> Result<TranscodedResponse, Refusal> {
        let (status, body) = (response.status, compact(response.body.into_bytes()));
        // In UTF-16, a mark and a zero byte may come first.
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
