//! The format's public type and its presets.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::rules::{AfterError, ErrorShape, Rules, Selector};
use super::{json, multipart, protocol};
use crate::error::Refusal;
use crate::format::http_part::may_hold_calls;
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head};
use crate::model::{BufferedResponse, GroupPolicy, Limits, Plan, Root, Transactions};
use crate::wire::entity::ServiceRoot;
use crate::wire::json::first_item_has;
use crate::wire::media::{JSON, MIXED};
use crate::wire::uri::directory_len;

/// OData 4.01's batch formats, JSON and multipart, with presets for its vendors' dialects.
///
/// Change sets and atomicity groups promise all or nothing, which only the app can keep. So a
/// batch with a group of several calls is refused, unless the layer or this format has
/// [`transactions`](Self::transactions), or you chose
/// [`groups_without_rollback`](Self::groups_without_rollback).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::OData};
///
/// let layer = BatchLayer::empty()
///     .endpoint("/odata/$batch", OData::new())
///     .endpoint("/v1.0/$batch", OData::graph());
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OData {
    root: Root,
    rules: Rules,
    max_calls: Option<usize>,
    groups: GroupPolicy,
}

impl OData {
    /// OData 4.01. The request's `Content-Type` picks the form.
    pub fn new() -> Self {
        Self::default()
    }

    /// Microsoft Graph's rules: 20 calls, `/a` and `a` both in the endpoint's directory, ids in
    /// any case, dependencies on later calls, and standard base64 in answers.
    ///
    /// Microsoft's SDKs send text and some JSON bodies as base64. So a string body is decoded
    /// where the result is what its `Content-Type` says.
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

    /// For version 2 clients such as pyodata, which need status 202 on a multipart answer.
    pub fn v2() -> Self {
        Self::with(Rules {
            accepted: true,
            version_2: true,
            errors: ErrorShape::Verbose,
            ..Rules::default()
        })
    }

    /// SharePoint's rules, for PnPjs and Office365-REST-Python-Client: the answer has one
    /// top-level part for each call, also after a failure.
    ///
    /// SharePoint does not roll a change set back, so here too it is only a run of calls, and needs
    /// no [`transactions`](Self::transactions).
    pub fn sharepoint() -> Self {
        Self::with(Rules {
            flat: true,
            after_error: AfterError::Continue,
            errors: ErrorShape::Verbose,
            ..Rules::default()
        })
    }

    /// Dataverse's rules, for dynamics-web-api: a batch stops at its first error and has that
    /// error's status, unless `Prefer` has `odata.continue-on-error`.
    pub fn dataverse() -> Self {
        Self::with(Rules {
            after_error: AfterError::Stop,
            status_of_error: true,
            ..Rules::default()
        })
    }

    /// Azure Storage's rules, for blob batches and table transactions: status 202, and the failed
    /// call's index at the start of a change set's error message.
    ///
    /// Tables post to `/$batch`. Blobs post to `/` or `/{container}`, where a request is a batch
    /// only if its query has `comp=batch`. Calls inherit neither that nor `restype`.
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

    /// Sets this endpoint's limit on calls. The layer's limit still applies.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.max_calls = Some(calls);
        self
    }

    /// Runs each group, and each atomic batch, in a transaction of `hook` and not of the
    /// [layer's](crate::BatchLayer::transactions).
    pub fn transactions(mut self, hook: impl Transactions) -> Self {
        self.groups.transactions = Some(Arc::new(hook));
        self
    }

    /// Gives a group's calls this long in all, and its `begin` as long again. After that the group
    /// rolls back and shows 504. With [`transactions`](Self::transactions), the default is 60
    /// seconds.
    ///
    /// A group holds its connection while its calls wait for the app's limits, and other clients'
    /// requests may hold those while they wait for the connection. Only this ends such a deadlock.
    pub fn group_timeout(mut self, timeout: Duration) -> Self {
        self.groups.timeout = Some(timeout);
        self
    }

    /// Accepts groups that nothing can undo. A group stops at its first failure, and what ran
    /// before that stays. This wins over the layer's transactions, except in an atomic batch.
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
                json::decode(head, &body, self.rules, root, &mut plan).await?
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
