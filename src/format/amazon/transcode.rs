//! The calls' answers, which are held in UTF-8 until the last has come.

use bytes::Bytes;
use http::StatusCode;

use crate::body::compact;
use crate::error::Refusal;
use crate::model::{Answer, Fault};
use crate::wire::media::MediaType;
use crate::wire::xml;

pub(super) struct Held {
    pub(super) status: StatusCode,
    /// In UTF-8 if it may be XML, and otherwise as it came.
    pub(super) body: Bytes,
}

/// What converting answers to UTF-8 may take beside the limit on answers.
pub(super) struct Room {
    left: usize,
    limit: usize,
}

impl Room {
    /// With the answers themselves, this keeps a batch within two and a half times the `limit`.
    pub(super) fn new(limit: usize) -> Self {
        let left = limit.saturating_add(limit / 5 * 2);
        Self { left, limit }
    }

    pub(super) fn hold(&mut self, answer: Answer) -> Result<Held, Refusal> {
        let (status, body) = (answer.status, compact(answer.body.into_bytes()));
        // In UTF-16, a mark and a zero byte may come first.
        if body.iter().find(|byte| byte.is_ascii_graphic()) != Some(&b'<') {
            return Ok(Held { status, body });
        }
        match xml::to_utf8(&body, MediaType::of(&answer.headers), self.left) {
            Ok(text) => {
                self.left = self
                    .left
                    .saturating_sub(text.len().saturating_sub(body.len()));
                Ok(Held { status, body: text })
            }
            Err(refusal) if refusal.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                let cause = format!("in UTF-8 {}", Fault::TooLarge { limit: self.limit });
                Err(Refusal::answers_too_large(cause).after_answer(status))
            }
            Err(_) => Ok(Held { status, body }),
        }
    }
}
