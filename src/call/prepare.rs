//! From a draft to the request that the client would have sent alone.

use std::sync::Arc;

use http::request::Parts;
use http::{Extensions, Method, Request};

use super::headers::Inherited;
use super::query::InheritedQuery;
use super::target::Resolver;
use super::{BatchInfo, CallInfo, Draft, Plan};
use crate::body::Payload;
use crate::config::Config;
use crate::endpoint::Match;
use crate::error::{Refusal, quote};
use crate::format::Head;

/// Builds the requests of one batch.
#[derive(Debug)]
pub(crate) struct Preparer {
    config: Arc<Config>,
    envelope: Arc<Parts>,
    batch: Arc<BatchInfo>,
    resolver: Resolver,
    headers: Inherited,
    extensions: Extensions,
    #[cfg(feature = "axum")]
    mount: crate::axum::Mount,
    api: Api,
}

/// The path that all calls must be under.
#[derive(Debug)]
enum Api {
    Any,
    OfFirstCall,
    Path(String),
}

impl Preparer {
    /// Takes from `plan` what all its calls share.
    pub(crate) fn new(
        config: Arc<Config>,
        endpoint: Match,
        envelope: Arc<Parts>,
        plan: &mut Plan,
    ) -> Result<Self, Refusal> {
        let own_query = || envelope.uri.query().unwrap_or_default().into();
        let query = plan.query.take().unwrap_or_else(own_query);
        let copied = query.len().saturating_mul(plan.calls.len());
        plan.budget.spend(copied, "inherited query parameters")?;

        let mut extensions = roomy();
        extensions.extend(envelope.extensions.clone());
        #[cfg(feature = "hyper")]
        extensions.remove::<hyper::upgrade::OnUpgrade>();
        #[cfg(feature = "axum")]
        let mount = crate::axum::Mount::take(&mut extensions);
        #[cfg(feature = "axum")]
        let (prefix, uri) = (mount.prefix(), mount.uri().unwrap_or(&envelope.uri));
        #[cfg(not(feature = "axum"))]
        let (prefix, uri) = ("", &envelope.uri);

        let endpoint = config.endpoints.get(endpoint);
        let api = match plan.targets.one_api {
            false => Api::Any,
            true => (endpoint.captures(envelope.uri.path())).map_or(Api::OfFirstCall, Api::Path),
        };
        Ok(Self {
            batch: Arc::new(BatchInfo {
                format: endpoint.codec().name(),
                uri: uri.clone(),
                ids: std::mem::take(&mut plan.ids),
            }),
            resolver: Resolver::new(
                Arc::clone(&config),
                Arc::clone(&envelope),
                prefix,
                std::mem::take(&mut plan.targets),
                InheritedQuery(query),
            ),
            headers: Inherited::new(&envelope.headers, &config.pinned),
            extensions,
            #[cfg(feature = "axum")]
            mount,
            api,
            envelope,
            config,
        })
    }

    pub(crate) fn batch(&self) -> &Arc<BatchInfo> {
        &self.batch
    }

    /// What proxies and outer routers strip from a path.
    pub(crate) fn prefix(&self) -> &str {
        self.resolver.prefix()
    }

    pub(crate) fn envelope(&self) -> &Arc<Parts> {
        &self.envelope
    }

    /// Makes the empty `request` that of `draft`. It is filled in place, as it is costly to move.
    #[inline(always)]
    pub(super) fn prepare(
        &mut self,
        index: usize,
        draft: Draft,
        request: &mut Request<Payload>,
    ) -> Result<(), Refusal> {
        draft.check_head()?;
        if draft.method == Method::CONNECT {
            return Err(Refusal::malformed_call("CONNECT cannot be batched"));
        }
        let target = (self.resolver).resolve(draft.target, draft.from_host, draft.sets)?;
        self.resolver.set(request.uri_mut(), target)?;
        self.api.admit(request.uri().path())?;
        let (length, pinned) = (draft.body.len(), &self.config.pinned);
        *request.headers_mut() =
            (self.headers).merge(draft.headers, &draft.method, length, pinned)?;
        *request.method_mut() = draft.method;
        *request.version_mut() = self.envelope.version;
        *request.body_mut() = draft.body;
        if self.is_batch(request) {
            return Err(Refusal::nested_batch());
        }

        let mut extensions = self.extensions.clone();
        #[cfg(feature = "axum")]
        (self.mount).mark(&mut extensions, request.uri(), |uri, path| {
            self.resolver.set(uri, path)
        })?;
        let batch = Arc::clone(&self.batch);
        extensions.insert(CallInfo { index, batch });
        *request.extensions_mut() = extensions;
        Ok(())
    }

    #[inline]
    fn is_batch(&self, call: &Request<Payload>) -> bool {
        let (endpoints, head) = (&self.config.endpoints, Head::of_request(call));
        endpoints.recognise(head).is_some_and(|found| {
            let codec = endpoints.get(found).codec();
            !found.needs_body() || codec.is_batch(head, &call.body().to_bytes())
        })
    }
}

/// An empty map with room for a router's extensions and ours. Its clones keep that room, which
/// saves each call a rehash. `Extensions` has no `with_capacity`.
fn roomy() -> Extensions {
    static ROOMY: std::sync::LazyLock<Extensions> = std::sync::LazyLock::new(|| {
        let mut extensions = Extensions::new();
        extensions.insert(0u8);
        extensions.insert(0u16);
        extensions.insert(0u32);
        extensions.insert(0u64);
        extensions.clear();
        extensions
    });
    ROOMY.clone()
}

impl Api {
    #[inline]
    fn admit(&mut self, path: &str) -> Result<(), Refusal> {
        match self {
            Self::Any => {}
            Self::OfFirstCall => {
                let third_slash = path.match_indices('/').nth(2);
                *self = Self::Path(path[..third_slash.map_or(path.len(), |(at, _)| at)].into());
            }
            Self::Path(api) => {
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
