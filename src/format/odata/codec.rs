//! The `OData` type and its presets.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::rules::{AfterError, ErrorShape, Rules, Selector};
use super::{json, multipart, protocol};
use crate::error::Refusal;
use crate::format::http_part::may_hold_calls;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head, other_format};
use crate::model::{BufferedResponse, GroupPolicy, Limits, Plan, Root, Transactions};
use crate::wire::entity::ServiceRoot;
use crate::wire::json::first_item_has;
use crate::wire::media::{JSON, MIXED};
use crate::wire::uri::directory_len;

/// The JSON and multipart batch formats of OData 4.01, with presets for the dialects of several
/// vendors.
///
/// Change sets and atomicity groups promise all or nothing, and only the app can keep that promise.
/// A batch with a group of several calls is therefore rejected, unless the layer or this format has
/// [`transactions`](Self::transactions), or you have chosen
/// [`groups_without_rollback`](Self::groups_without_rollback). See the
/// [manual](crate::manual::odata).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::OData};
///
/// let layer = BatchLayer::empty()
///     .endpoint("/odata/$batch", OData::new())
///     .endpoint("/v1.0/$batch", OData::graph());
/// ```
#[doc(alias("changeset", "graph"))]
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OData {
    root: Root,
    rules: Rules,
    max_calls: Option<usize>,
    groups: GroupPolicy,
}

impl OData {
    /// Creates the standard format of OData 4.01. The request's `Content-Type` selects JSON or
    /// multipart.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the format with Microsoft Graph's rules. A batch has at most 20 calls, and both `/a`
    /// and `a` start in the endpoint's directory. Ids are case-insensitive, a call may depend on a
    /// later one, and responses use standard base64.
    ///
    /// Microsoft's SDKs send text and some JSON bodies as base64. A string body is therefore
    /// decoded if the result matches its `Content-Type`.
    pub fn graph() -> Self {
        Self {
            root: Root::Directory,
            rules: Rules {
                ids_in_any_case: true,
                forward_dependencies: true,
                sdk_base64: true,
                ..Rules::default()
            },
            max_calls: Some(20),
            ..Self::default()
        }
    }

    /// Creates the format for version 2 clients such as pyodata, which need status 202 on a
    /// multipart response.
    pub fn v2() -> Self {
        Self::with(Rules {
            accepted: true,
            version_2: true,
            errors: ErrorShape::Verbose,
            ..Rules::default()
        })
    }

    /// Creates the format with SharePoint's rules, for PnPjs and Office365-REST-Python-Client. The
    /// response has one top-level part for each call, even after a failure.
    ///
    /// SharePoint does not roll a change set back. So here, too, a change set is only a sequence of
    /// calls, and needs no [`transactions`](Self::transactions).
    pub fn sharepoint() -> Self {
        Self::with(Rules {
            flat: true,
            after_error: AfterError::Continue,
            errors: ErrorShape::Verbose,
            ..Rules::default()
        })
    }

    /// Creates the format with Dataverse's rules, for dynamics-web-api. A batch stops at its first
    /// error and gets that error's status, unless `Prefer` has `odata.continue-on-error`.
    pub fn dataverse() -> Self {
        Self::with(Rules {
            after_error: AfterError::Stop,
            status_of_error: true,
            ..Rules::default()
        })
    }

    /// Creates the format with Azure Storage's rules, for blob batches and table transactions. The
    /// response has status 202, and the error message of a change set starts with the index of the
    /// failed call.
    ///
    /// Table clients post to `/$batch`. Blob clients post to `/` or `/{container}`, where a request
    /// is a batch only if its query has `comp=batch`. Calls inherit neither that parameter nor
    /// `restype`.
    pub fn azure() -> Self {
        Self::with(Rules {
            accepted: true,
            after_error: AfterError::Continue,
            errors: ErrorShape::Storage,
            index_in_error: true,
            nests_error: true,
            selector: Some(Selector {
                name: "comp",
                value: "batch",
                own: &["comp", "restype"],
            }),
            ..Rules::default()
        })
    }

    fn service_root(&self, head: Head<'_>) -> ServiceRoot {
        let path = head.uri.path();
        let within = match &self.root {
            Root::Path(root) => root,
            _ => &path[..directory_len(path.as_bytes())],
        };
        ServiceRoot {
            path: [head.prefix, within].concat(),
            takes_slash: !matches!(self.root, Root::Standard),
        }
    }

    fn with(rules: Rules) -> Self {
        Self {
            rules,
            ..Self::default()
        }
    }

    /// Resolves both `/a` and `a` under `path`, as [`Multipart::root`](crate::format::Multipart::root)
    /// does.
    pub fn root(mut self, path: &str) -> Self {
        self.root = Root::path(path);
        self
    }

    /// Sets the maximum number of calls in a batch at this endpoint. The layer's limit still
    /// applies.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.max_calls = Some(calls);
        self
    }

    /// Runs each group, and each atomic batch, in a transaction of `hook`. This overrides
    /// [`BatchLayer::transactions`](crate::BatchLayer::transactions).
    pub fn transactions(mut self, hook: impl Transactions) -> Self {
        self.groups.transactions = Some(Arc::new(hook));
        self
    }

    /// Sets the timeout of a group. It applies once to `begin`, and once to all calls of the group
    /// together. When it expires, the group is rolled back. The default is the
    /// [layer's setting](crate::BatchLayer::group_timeout), which is 60 seconds if there are
    /// transactions.
    ///
    /// A group holds its connection while its calls wait for the app's concurrency limits. Other
    /// requests may hold the permits of those limits while they wait for a connection. Only this
    /// timeout ends such a deadlock.
    pub fn group_timeout(mut self, timeout: Duration) -> Self {
        self.groups.timeout = Some(timeout);
        self
    }

    /// Accepts groups even though they cannot be rolled back. A group stops at its first failure,
    /// and the work of its earlier calls remains. This overrides the layer's transactions, except
    /// in an atomic batch.
    pub fn groups_without_rollback(mut self) -> Self {
        self.groups.without_rollback = true;
        self
    }
}

impl From<OData> for Format {
    fn from(format: OData) -> Self {
        Self::new(format)
    }
}

impl Codec for OData {
    fn name(&self) -> &'static str {
        "odata"
    }

    fn media_types(&self) -> Vec<&str> {
        vec![JSON, MIXED]
    }

    fn not_atomic_status(&self) -> StatusCode {
        StatusCode::PRECONDITION_FAILED
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        if self
            .rules
            .selector
            .is_some_and(|selector| !selector.selects(head))
        {
            return Claim::NoBatch;
        }
        let media = head.media_type();
        Claim::batch_if(media.is(JSON) || media.is(MIXED))
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        Ok(match head.media_type() {
            media if media.is(MIXED) => may_hold_calls(media, body),
            _ => first_item_has(body, "requests", "url"),
        })
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, mut limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            limits.calls = limits.calls.min(self.max_calls.unwrap_or(usize::MAX));
            let mut plan = Plan::new(limits);
            plan.targets.root = self.root.clone();
            plan.targets.query = self
                .rules
                .selector
                .map(|selector| head.query_without(selector.own));
            plan.dependencies.group_policy = self.groups.clone();
            plan.calls.reserve(body.len() / 32);
            plan.may_be_empty = true;
            let root = self.service_root(head);
            let mut reply = if head.media_type().is(MIXED) {
                multipart::decode(head, &body, self.rules, root, &mut plan).await?
            } else {
                let decoded = json::decode(head, &body, self.rules, root, &mut plan).await;
                decoded.map_err(|refusal| other_format::explain(refusal, &body, true))?
            };
            protocol::put_version(self.rules, head.headers, reply.headers_mut());
            Ok(Decoded { plan, reply })
        })
    }

    fn refuse(&self, head: Head<'_>, refusal: Refusal) -> BufferedResponse {
        let mut response = self.rules.errors.refusal(refusal);
        protocol::put_version(self.rules, head.headers, &mut response.headers);
        response
    }
}
