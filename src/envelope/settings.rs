//! All settings of a layer. `BatchLayer` documents them, and each step gets those that it needs.

use std::sync::Arc;
use std::time::Duration;

use super::admission::BatchLimit;
use super::endpoint::Endpoints;
use crate::dispatch::DispatchSettings;
use crate::model::{CheckBatch, GroupPolicy, Hooks, Limits};
use crate::request::RequestSettings;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) allowed_origins: Vec<String>,
    pub(crate) allows_any_origin: bool,
    pub(crate) max_batches: Option<Arc<BatchLimit>>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) limits: Limits,
    pub(crate) requests: Arc<RequestSettings>,
    pub(crate) check_batch: Hooks<CheckBatch>,
    pub(crate) dispatch: Arc<DispatchSettings>,
    pub(crate) group_policy: GroupPolicy,
    pub(crate) stream_window: Option<usize>,
    pub(crate) allows_unordered: bool,
    pub(crate) forward_cookies: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            endpoints: Arc::default(),
            allowed_origins: Vec::new(),
            allows_any_origin: false,
            timeout: None,
            max_batches: None,
            limits: Limits {
                calls: 1000,
                request_bytes: 16 << 20,
                response_bytes: 64 << 20,
            },
            requests: Arc::default(),
            check_batch: Hooks::default(),
            dispatch: Arc::default(),
            group_policy: GroupPolicy::default(),
            stream_window: None,
            allows_unordered: false,
            forward_cookies: false,
        }
    }
}
