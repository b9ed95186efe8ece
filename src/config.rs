use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{HeaderName, Request};

use crate::body::Payload;
use crate::dispatch::CallReport;
use crate::endpoint::Endpoints;
use crate::envelope::DecodedBatch;
use crate::error::Refusal;

type CheckCall = dyn Fn(&Request<Payload>) -> Result<(), Refusal> + Send + Sync;
type CheckBatch = dyn Fn(&DecodedBatch) -> BoxFuture<'static, Result<(), Refusal>> + Send + Sync;
type OnCall = dyn Fn(&CallReport<'_>) + Send + Sync;

/// The settings of a [`BatchLayer`](crate::BatchLayer), which documents them.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) endpoints: Endpoints,
    pub(crate) max_calls: usize,
    pub(crate) max_request_bytes: usize,
    pub(crate) max_response_bytes: usize,
    pub(crate) concurrency: usize,
    pub(crate) timeout: Option<Duration>,
    pub(crate) call_timeout: Option<Duration>,
    pub(crate) spawn: bool,
    pub(crate) stream_window: Option<usize>,
    pub(crate) pinned: Vec<HeaderName>,
    pub(crate) public_prefix: String,
    pub(crate) public_hosts: Vec<String>,
    pub(crate) allowed_origins: Vec<String>,
    pub(crate) hooks: Hooks,
}

#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) check_call: Vec<Arc<CheckCall>>,
    pub(crate) check_batch: Vec<Arc<CheckBatch>>,
    pub(crate) on_call: Vec<Arc<OnCall>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            endpoints: Endpoints::default(),
            max_calls: 1000,
            max_request_bytes: 16 << 20,
            max_response_bytes: 64 << 20,
            concurrency: usize::MAX,
            timeout: None,
            call_timeout: None,
            spawn: false,
            stream_window: None,
            pinned: Vec::new(),
            public_prefix: String::new(),
            public_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            hooks: Hooks::default(),
        }
    }
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hooks")
            .field("check_call", &self.check_call.len())
            .field("check_batch", &self.check_batch.len())
            .field("on_call", &self.on_call.len())
            .finish()
    }
}
