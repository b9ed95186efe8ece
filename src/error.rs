//! The errors with which the layer rejects a batch or a call.

use std::borrow::Cow;
use std::error::Error;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// A rejection: an error response that the layer sends instead of the service's, for a whole batch
/// or in one slot.
///
/// Return one from [`check_call`](crate::BatchLayer::check_call) or
/// [`check_batch`](crate::BatchLayer::check_batch). In the multipart and JSON formats, the client
/// gets it as `{"error":{"code":429,"type":"TooManyRequests","message":"..."}}`. OData, Azure and
/// Amazon have shapes of their own. The [manual](crate::manual::errors) shows them, and lists the
/// layer's own types.
///
/// ```
/// use http::{HeaderValue, StatusCode, header::RETRY_AFTER};
/// use tower_http_batch::Refusal;
///
/// let refusal = Refusal::new(StatusCode::TOO_MANY_REQUESTS, "the quota is used up")
///     .with_header(RETRY_AFTER, HeaderValue::from(60));
/// assert_eq!(refusal.kind(), "TooManyRequests");
/// ```
#[doc(alias("error", "rejection"))]
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Refusal(Box<Inner>);

#[derive(Clone, Debug)]
struct Inner {
    status: StatusCode,
    kind: Cow<'static, str>,
    message: String,
    headers: HeaderMap,
    call: Option<usize>,
    /// The status of the service's response, if this error replaces a response that was lost.
    lost_status: Option<StatusCode>,
    /// Whether the body could not even be read as a document.
    is_unreadable: bool,
}

impl Refusal {
    /// Creates a rejection with this status. The client sees `message`.
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self::of(status, kind_of(status), message)
    }

    /// Creates a rejection with status 403.
    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    /// Sets the error's `type`, which is the name that programs match on.
    ///
    /// The default is the status's reason phrase without spaces.
    #[must_use]
    pub fn with_kind(mut self, kind: impl Into<Cow<'static, str>>) -> Self {
        self.0.kind = kind.into();
        self
    }

    /// Adds a header to the response, such as `Retry-After`.
    #[must_use]
    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.0.headers.append(name, value);
        self
    }

    /// Returns the response's status.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// Returns the error's `type`, which is the name that programs match on.
    pub fn kind(&self) -> &str {
        &self.0.kind
    }

    /// Returns the message that describes the cause.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Returns the index of the call that this is about, counted from 0, if it is about one call.
    ///
    /// A [custom format](crate::format::custom) can use it to report the error for that call.
    pub fn call(&self) -> Option<usize> {
        self.0.call
    }

    pub(crate) fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.0.headers
    }

    pub(crate) fn into_headers(self) -> HeaderMap {
        self.0.headers
    }

    #[cold]
    pub(crate) fn of(
        status: StatusCode,
        kind: impl Into<Cow<'static, str>>,
        message: impl Into<String>,
    ) -> Self {
        Self(Box::new(Inner {
            status,
            kind: kind.into(),
            message: message.into(),
            headers: HeaderMap::new(),
            call: None,
            lost_status: None,
            is_unreadable: false,
        }))
    }

    pub(crate) fn malformed_batch(message: impl Into<String>) -> Self {
        Self::of(StatusCode::BAD_REQUEST, "MalformedBatch", message)
    }

    pub(crate) fn unreadable(message: impl Into<String>) -> Self {
        let mut refusal = Self::malformed_batch(message);
        refusal.0.is_unreadable = true;
        refusal
    }

    #[cfg(feature = "amazon")]
    pub(crate) fn is_unreadable(&self) -> bool {
        self.0.is_unreadable
    }

    pub(crate) fn malformed_call(message: impl Into<String>) -> Self {
        Self::of(StatusCode::BAD_REQUEST, "MalformedCall", message)
    }

    pub(crate) fn nested_batch() -> Self {
        Self::of(
            StatusCode::BAD_REQUEST,
            "NestedBatch",
            "a call cannot itself be a batch",
        )
    }

    pub(crate) fn bad_dependency(message: impl Into<String>) -> Self {
        Self::of(StatusCode::BAD_REQUEST, "BadDependency", message)
    }

    pub(crate) fn bad_reference(message: impl Into<String>) -> Self {
        Self::of(StatusCode::BAD_REQUEST, "BadReference", message)
    }

    pub(crate) fn too_many_calls(limit: usize) -> Self {
        Self::of(
            StatusCode::BAD_REQUEST,
            "TooManyCalls",
            format!("the batch has more calls than the limit of {limit}"),
        )
    }

    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self::of(StatusCode::PAYLOAD_TOO_LARGE, "BatchTooLarge", message)
    }

    pub(crate) fn responses_too_large(message: impl Into<String>) -> Self {
        Self::of(StatusCode::INSUFFICIENT_STORAGE, "AnswersTooLarge", message)
    }

    pub(crate) fn deadline(message: impl Into<String>) -> Self {
        Self::of(StatusCode::GATEWAY_TIMEOUT, "DeadlineExceeded", message)
    }

    pub(crate) fn internal(message: impl Into<String>) -> Self {
        Self::of(StatusCode::INTERNAL_SERVER_ERROR, "InternalError", message)
    }

    /// Adds a sentence to the message.
    #[cfg(feature = "json")]
    pub(crate) fn with_hint(mut self, hint: &str) -> Self {
        self.0.message = format!("{}. {hint}", self.0.message);
        self
    }

    /// Adds to the message that the service had already responded with `status`.
    pub(crate) fn after_response(mut self, status: StatusCode) -> Self {
        let (code, cause) = (status.as_u16(), &self.0.message);
        self.0.message = format!("the call ran and answered {code}, but {cause}");
        self.0.lost_status = Some(status);
        self
    }

    pub(crate) fn lost_status(&self) -> Option<StatusCode> {
        self.0.lost_status
    }

    /// Ties this to the call at `index`, and names that call in the message. Messages count calls
    /// from 1.
    pub(crate) fn in_call(mut self, index: usize) -> Self {
        self.0.message = format!("call {}: {}", index + 1, self.0.message);
        self.about(index)
    }

    /// Like [`in_call`](Self::in_call), but leaves the message unchanged.
    pub(crate) fn about(mut self, index: usize) -> Self {
        self.0.call = Some(index);
        self
    }
}

/// Returns the text of `error` and of its sources, for a log. The first alone may not name the cause.
#[cold]
pub(crate) fn with_sources(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |&source| source.source()) {
        // Some errors repeat the text of their source.
        let cause = source.to_string();
        if !text.ends_with(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Returns the reason phrase of `status` as one word.
fn kind_of(status: StatusCode) -> String {
    let reason = status.canonical_reason().unwrap_or("Error");
    reason.replace(|c: char| !c.is_ascii_alphanumeric(), "")
}

/// Quotes a client's text for a message. The text is shortened, and control characters are escaped.
#[cold]
pub(crate) fn quote(text: impl AsRef<[u8]>) -> String {
    const SHOWN: usize = 64;
    let text = text.as_ref();
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!("`{}{more}`", shown.escape_debug())
}

/// Returns a sentence for a syntax error's message if `text`, which is near the error, has the
/// typographic quotes that word processors make. Returns an empty string otherwise.
#[cfg(feature = "json")]
#[cold]
pub(crate) fn curly_quote_hint(text: &[u8]) -> &'static str {
    // U+2018 to U+201F in UTF-8.
    if text
        .windows(3)
        .any(|bytes| matches!(bytes, [0xE2, 0x80, 0x98..=0x9F]))
    {
        ". It has curly quotes there: replace them with straight quotes"
    } else {
        ""
    }
}
