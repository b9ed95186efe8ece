//! Writes the layer's own errors in the shapes that OData's dialects use.

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use serde_json::Value;

use super::rules::ErrorShape;
use crate::body::Payload;
use crate::error::Refusal;
use crate::model::{BufferedResponse, Outcome};
use crate::wire::Writer;
use crate::wire::media::JSON;

/// The body of an error has to be buffered in order to be changed, so a longer one is truncated.
const MAX_ERROR: usize = 64 * 1024;

impl ErrorShape {
    /// Returns the service's response, or the layer's error in this shape.
    #[inline]
    pub(super) fn response(self, outcome: Outcome) -> BufferedResponse {
        match outcome {
            Outcome::Responded(response) => response,
            Outcome::Refused(refusal) | Outcome::Interrupted(refusal) => self.refusal(refusal),
        }
    }

    pub(super) fn refusal(self, mut refusal: Refusal) -> BufferedResponse {
        let body = self.body(refusal.kind(), refusal.message());
        if let (Self::Storage, Ok(code)) = (self, HeaderValue::from_str(refusal.kind())) {
            refusal = refusal.with_header(http::HeaderName::from_static("x-ms-error-code"), code);
        }
        BufferedResponse::refusing(refusal, JSON, body)
    }

    fn body(self, code: &str, message: &str) -> Payload {
        let mut out = Writer::default();
        if matches!(self, Self::Storage) {
            // azure-data-tables loses the message if there is any other member.
            out.put(r#"{"odata.error":{"code":"#).json_string(code);
        } else {
            // With `type`, programs can match on errors in the same way in every format.
            out.put(r#"{"error":{"code":"#).json_string(code);
            out.put(r#","type":"#).json_string(code);
        }
        out.put(r#","message":"#);
        match self {
            Self::Plain => out.json_string(message),
            _ => out
                .put(r#"{"lang":"en-US","value":"#)
                .json_string(message)
                .put("}"),
        };
        out.put("}}").take()
    }
}

/// Puts the failed call's `index` at the start of its error message. A response that does not have
/// Azure Storage's error shape is converted to it.
pub(super) fn put_index(response: &mut BufferedResponse, index: usize) {
    let mut body = std::mem::take(&mut response.body).into_bytes();
    body.truncate(MAX_ERROR);
    let mut json: Value = serde_json::from_slice(&body).unwrap_or_default();
    if let Some(Value::String(message)) = json.pointer_mut("/odata.error/message/value") {
        message.insert_str(0, &format!("{index}:"));
        response.body = Payload::new(json.to_string().into());
        return;
    }
    let text = |path| json.pointer(path).and_then(Value::as_str);
    let (whole, by_status) = (
        String::from_utf8_lossy(&body),
        Refusal::new(response.status, ""),
    );
    let code = text("/error/code").unwrap_or(by_status.kind());
    let message = text("/error/message")
        .or(text("/error/message/value"))
        .unwrap_or(&whole);
    response.body = ErrorShape::Storage.body(code, &format!("{index}:{message}"));
    let _ = response
        .headers
        .try_insert(CONTENT_TYPE, HeaderValue::from_static(JSON));
}
