//! The format's public type and its presets.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::{json, multipart};
use crate::format::{Claim, Codec, Decoded, Decoding, Format, Head};
use crate::model::{GroupPolicy, Limits, Plan, Root, Transactions};
use crate::wire::media::{JSON, MIXED};

/// OData 4.01's batch formats, JSON and multipart, and Microsoft Graph's.
///
/// Change sets and atomicity groups promise all or nothing, which only the app can keep. So a
/// batch with a group of several calls is refused, unless there are
/// [`transactions`](Self::transactions) or you chose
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
    graph: bool,
    accepted: bool,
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
    pub fn graph() -> Self {
        Self {
            root: Root::Directory,
            graph: true,
            max_calls: Some(20),
            ..Self::default()
        }
    }

    /// For version 2 clients such as pyodata, which need status 202 on a multipart answer.
    pub fn v2() -> Self {
        Self {
            accepted: true,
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

    /// Runs each group in a transaction of the app's.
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
    /// before that stays.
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

    fn media_types(&self) -> &'static [&'static str] {
        &[JSON, MIXED]
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        Claim::batch_if(head.media_type().is(JSON) || head.media_type().is(MIXED))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut plan = Plan::new(Limits {
                calls: limits.calls.min(self.max_calls.unwrap_or(usize::MAX)),
                ..limits
            });
            plan.targets.root = self.root.clone();
            plan.flow.group_policy = self.groups.clone();
            plan.calls.reserve(body.len() / 64);
            let is_multipart = head.media_type().is(MIXED);
            let mut reply = match is_multipart {
                true => multipart::decode(head, &body, self.graph, &mut plan)?,
                false => json::decode(&body, self.graph, &mut plan)?,
            };
            if self.accepted && is_multipart {
                *reply.status_mut() = StatusCode::ACCEPTED;
            }
            if let Some(version) = head.headers.get("odata-version") {
                reply.headers_mut().insert("odata-version", version.clone());
            }
            Ok(Decoded { plan, reply })
        })
    }
}
