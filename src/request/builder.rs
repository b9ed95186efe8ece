//! Turns a draft into a request: resolves its target, adds what it inherits, and checks the
//! endpoint's rules.

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Request, StatusCode, Uri};

use super::RequestSettings;
use super::context::EnvelopeContext;
use super::headers::InheritedHeaders;
use super::target::Resolver;
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::model::{BatchInfo, CallInfo, Draft, Ids, TargetRules, is_write};

/// Builds the requests of one batch.
pub(crate) struct RequestBuilder {
    context: EnvelopeContext,
    api: ApiRule,
    batch: Arc<BatchInfo>,
    resolver: Resolver,
    headers: InheritedHeaders,
    /// Whether only reads are allowed. This is set for a GET envelope, which any site can send, and
    /// which caches and crawlers repeat.
    reads_only: bool,
}

impl RequestBuilder {
    pub(crate) fn new(
        settings: &Arc<RequestSettings>,
        mut context: EnvelopeContext,
        api: ApiRule,
        targets: TargetRules,
        ids: Ids,
    ) -> Self {
        let envelope = &context.envelope;
        let prefix = std::mem::take(&mut context.prefix);
        let original_uri = context.mount.original_uri.take();
        let batch = BatchInfo {
            format: context.format,
            uri: original_uri.unwrap_or_else(|| envelope.uri.clone()),
            ids,
        };
        Self {
            batch: Arc::new(batch),
            resolver: Resolver::new(settings, envelope, prefix, targets),
            headers: InheritedHeaders::new(envelope, settings),
            reads_only: !is_write(&envelope.method),
            api,
            context,
        }
    }

    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        &self.batch
    }

    pub(crate) fn envelope(&self) -> &Arc<Parts> {
        &self.context.envelope
    }

    /// Returns the prefix that proxies and outer routers strip from a path.
    pub(super) fn prefix(&self) -> &str {
        self.resolver.prefix()
    }

    /// Returns the length of the query that each call inherits.
    pub(super) fn inherited_query_len(&self) -> usize {
        self.resolver.inherited_query_len()
    }

    /// Builds the request for `draft` in the empty `request`. It is filled in place, because a
    /// request is expensive to move.
    #[inline]
    pub(super) fn build(
        &mut self,
        index: usize,
        draft: Draft,
        request: &mut Request<Payload>,
    ) -> Result<(), Refusal> {
        draft.check_head()?;
        if draft.method == Method::CONNECT {
            return Err(Refusal::malformed_call("CONNECT cannot be batched"));
        }
        if self.reads_only {
            check_read(&draft)?;
        }
        let parameters = draft
            .not_inherited
            .as_ref()
            .map_or(&[][..], |not_inherited| not_inherited.parameters);
        let target = self
            .resolver
            .resolve(draft.target, draft.from_host, parameters)?;
        self.resolver.set(request.uri_mut(), target)?;
        if !self.context.mount.prefix.is_empty() && request.uri().path().starts_with("//") {
            // Alone, `nest` would remove one of the slashes after it has routed the request.
            let message = "its path has a doubled slash after the endpoint's prefix: send it alone";
            return Err(Refusal::new(StatusCode::NOT_FOUND, message));
        }
        self.api.check_path(request.uri().path())?;
        let length = draft.body.len();
        *request.headers_mut() = self.headers.merge(draft.headers, &draft.method, length)?;
        if let Some(not_inherited) = draft.not_inherited {
            self.headers
                .remove(request.headers_mut(), &not_inherited.headers);
        }
        *request.method_mut() = draft.method;
        *request.version_mut() = self.context.envelope.version;
        *request.body_mut() = draft.body;
        if self.context.endpoints.is_batch(request)? {
            return Err(Refusal::nested_batch());
        }

        let mut extensions = self.context.extensions.clone();
        if let Some(note) = self.context.mount.note_original_uri {
            note(&mut extensions, self.before_stripping(request.uri())?);
        }
        let batch = Arc::clone(&self.batch);
        extensions.insert(CallInfo { index, batch });
        *request.extensions_mut() = extensions;
        Ok(())
    }

    /// `uri` as the outermost router would have seen it.
    #[inline]
    fn before_stripping(&self, uri: &Uri) -> Result<Uri, Refusal> {
        let mut original = uri.clone();
        if !self.context.mount.prefix.is_empty() {
            let mut rest = uri.path_and_query().map_or("/", |rest| rest.as_str());
            let has_slash = self
                .context
                .mount
                .root_has_slash
                .unwrap_or(!self.resolver.was_bare_prefix);
            if uri.path() == "/" && !has_slash {
                rest = rest.trim_start_matches('/');
            }
            let whole = [&self.context.mount.prefix, rest].concat();
            self.resolver.set(&mut original, whole.into())?;
        }
        Ok(original)
    }
}

/// Rejects a call that may write, including one with a method override header.
fn check_read(draft: &Draft) -> Result<(), Refusal> {
    if draft.may_write() {
        let message = "a batch that is sent with GET can contain only GET and HEAD calls";
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, message));
    }
    Ok(())
}

/// The path prefix that all calls must have.
#[derive(Debug)]
pub(crate) enum ApiRule {
    Any,
    /// The first two segments of the first call's path.
    OfFirstCall,
    Under(String),
}

impl ApiRule {
    #[inline]
    pub(super) fn check_path(&mut self, path: &str) -> Result<(), Refusal> {
        match self {
            Self::Any => {}
            Self::OfFirstCall => {
                let third_slash = path.match_indices('/').nth(2);
                let end = third_slash.map_or(path.len(), |(at, _)| at);
                *self = Self::Under(path[..end].to_owned());
            }
            Self::Under(api) => {
                let rest = path.strip_prefix(&**api);
                if !rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
                    let (path, api) = (quote(path), quote(&**api));
                    return Err(Refusal::malformed_call(format!(
                        "{path} is not under {api}, and all calls must go to one API"
                    )));
                }
            }
        }
        Ok(())
    }
}
