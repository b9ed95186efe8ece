//! The format's public type and its presets.

use bytes::Bytes;

use super::encode::Encoder;
use super::fields::EnvelopeFields;
use super::{Rules, decode, sniff, token};
use crate::error::Refusal;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head, other_format};
use crate::model::{Limits, Plan, Root};
use crate::wire::form;
use crate::wire::media::{FORM, FORM_DATA, JSON};

/// The JSON format of Facebook's Graph API and of lemric/batch-request.
///
/// A batch is an array of `{"method", "relative_url", "body", ...}`. It is either the body, or the
/// field `batch` of an object, a form or the query. The response is an array of
/// `{"code", "headers", "body"}`. A call can wait for another with `depends_on`, and use that
/// call's response with `{result=name:$.path}`. See the [manual](crate::manual::json).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::Json};
///
/// let layer = BatchLayer::empty().endpoint("/v26.0/", Json::new().require_access_token());
/// ```
#[doc(alias = "facebook")]
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Json {
    root: Root,
    rules: Rules,
    require_token: bool,
}

impl Json {
    /// Creates the format with Facebook's responses: bodies are strings, and headers are an array
    /// that is included by default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the format as lemric's PHP code has it. In responses, JSON bodies are inline, and
    /// headers are an object that is left out unless the batch asks for it. An envelope may have
    /// the type `text/json` or no type, and a string body that holds JSON is sent as JSON.
    pub fn lemric() -> Self {
        Self {
            rules: Rules::LEMRIC,
            ..Self::default()
        }
    }

    /// Resolves both `/a` and `a` under `path`, as [`Multipart::root`](crate::format::Multipart::root)
    /// does.
    pub fn root(mut self, path: &str) -> Self {
        self.root = Root::path(path);
        self
    }

    /// Treats `{result=name:$.path}` as plain text wherever it appears. `depends_on` still works.
    ///
    /// Choose this if clients batch text that their users have typed. In a batch whose calls have
    /// names, such text could otherwise get the batch rejected, or copy another call's response
    /// into the user's text.
    pub fn without_references(mut self) -> Self {
        self.rules.no_references = true;
        self
    }

    /// Rejects a batch that has no top-level `access_token`, with 400. The token is not checked.
    pub fn require_access_token(mut self) -> Self {
        self.require_token = true;
        self
    }
}

impl From<Json> for Format {
    fn from(format: Json) -> Self {
        Self::new(format)
    }
}

impl Codec for Json {
    fn name(&self) -> &'static str {
        "json"
    }

    fn media_types(&self) -> Vec<&str> {
        vec![JSON, FORM, FORM_DATA]
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        let media = head.media_type();
        let in_query = || form::pairs(head.query()).any(|pair| pair.split().0 == b"batch");
        let no_carrier = media.is_absent() || media.is_text();
        let is_loose = self.rules.loose_media_type && (media.is_absent() || media.is("text/json"));
        let is_carrier = media.is_json() || media.is(FORM) || media.is(FORM_DATA);
        Claim::batch_if(is_carrier || is_loose || (no_carrier && in_query()))
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        Ok(sniff::shows_batch(head, body))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut plan = Plan::new(limits);
            let explain = |refusal| other_format::explain(refusal, &body, false);
            let read = EnvelopeFields::read(head, &body, &plan.budget).await;
            let mut envelope = read.map_err(explain)?;
            let decoded = decode::decode(&mut envelope, self.rules, &mut plan).await;
            let omitted = decoded.map_err(explain)?;
            if self.require_token && !envelope.has_token() {
                let message = "the batch needs a top-level `access_token`";
                return Err(Refusal::malformed_batch(message).with_kind("MissingAccessToken"));
            }
            let headers = envelope
                .include_headers()?
                .unwrap_or(!self.rules.headers_on_request);
            if envelope.has_credentials() {
                token::keep_own(&mut plan.calls.list).await;
            }
            plan.dependencies.is_atomic = envelope.options.atomic.is_on()?;
            plan.targets.root = self.root.clone();
            plan.targets.versions = true;
            plan.targets.query = Some(envelope.inherited_query());
            let reply = Encoder::reply(self.rules, headers, omitted);
            Ok(Decoded { plan, reply })
        })
    }
}
