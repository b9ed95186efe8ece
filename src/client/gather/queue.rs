//! What all clones of a service share: its settings, its limits, and the batches that are filling.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::request::Parts;
use tokio::sync::Semaphore;

use super::batch::{Batch, Capacity, Member, Place};
use super::credentials::Credentials;
use super::endpoint::Endpoint;
use super::targets::Targets;
use crate::client::request::BatchRequest;
use crate::model::Hooks;
use crate::runtime::{Deadline, lock};

/// How long no batch is sent to a server that has returned 404 or 405 for the endpoint.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Settings {
    /// The template of each batch. It has no calls.
    pub(super) template: BatchRequest,
    pub(super) targets: Option<Targets>,
    pub(super) alone_if: Hooks<dyn Fn(&Parts) -> bool + Send + Sync>,
    pub(super) max_response_bytes: usize,
    pub(super) wait: Duration,
    pub(super) max_bytes: usize,
    pub(super) max_batches: usize,
    pub(super) mixes_credentials: bool,
}

pub(super) struct Queue {
    pub(super) settings: Settings,
    pub(super) endpoint: Endpoint,
    /// Has a permit for each request that may be waiting or in flight, whatever its credentials.
    pub(super) requests: Arc<Semaphore>,
    lanes: Mutex<HashMap<Credentials, Weak<Lane>>>,
    /// The template's `max_calls`, or less if the server has rejected a batch for its size.
    max_calls: AtomicUsize,
    paused_until: Mutex<Option<Deadline>>,
    has_dropped_a_cookie: AtomicBool,
}

/// The batches of one set of credentials. Their tasks own it, so it ends with the last of them.
pub(super) struct Lane {
    pub(super) queue: Arc<Queue>,
    pub(super) credentials: Credentials,
    /// Has a permit for each batch that may be in flight.
    pub(super) batches: Arc<Semaphore>,
    newest: Mutex<Weak<Batch>>,
}

/// A batch that has just been opened, and needs a task to send it.
pub(super) struct NewBatch {
    pub(super) lane: Arc<Lane>,
    pub(super) batch: Arc<Batch>,
}

impl Queue {
    pub(super) fn new(settings: Settings) -> Self {
        let batches = settings.max_batches.saturating_add(1);
        Self {
            endpoint: Endpoint::of(&settings.template),
            requests: semaphore(batches.saturating_mul(settings.template.max_calls)),
            lanes: Mutex::default(),
            max_calls: AtomicUsize::new(settings.template.max_calls),
            paused_until: Mutex::new(None),
            has_dropped_a_cookie: AtomicBool::new(false),
            settings,
        }
    }

    /// Makes all requests go alone for a while.
    pub(super) fn pause(&self) {
        *lock(&self.paused_until) = Some(Deadline::after(Some(PAUSE)));
    }

    pub(super) fn is_paused(&self) -> bool {
        lock(&self.paused_until).is_some_and(|until| !until.has_passed())
    }

    /// Makes later batches have at most this many calls, unless the limit is lower already.
    pub(super) fn lower_max_calls(&self, calls: usize) {
        self.max_calls.fetch_min(calls, Relaxed);
    }

    pub(super) fn warn_once_of_dropped_cookie(&self) {
        if !self.has_dropped_a_cookie.swap(true, Relaxed) {
            tracing::warn!(
                "a `Set-Cookie` on the response to a gathered batch was dropped, because its owner \
                 is unknown: send the request that starts a session alone, with `alone_if`"
            );
        }
    }

    /// Adds `member` to the batch that is filling for its credentials. If it has to open a new
    /// batch, that batch is returned too.
    pub(super) fn join(self: &Arc<Self>, mut member: Box<Member>) -> (Place, Option<NewBatch>) {
        let capacity = Capacity {
            calls: self.max_calls.load(Relaxed),
            bytes: self.settings.max_bytes,
        };
        let lane = self.lane_for(&member);
        let mut newest = lock(&lane.newest);
        if let Some(batch) = newest.upgrade() {
            match batch.join(member, capacity) {
                Ok(place) => return (place, None),
                Err(left_out) => member = left_out,
            }
        }
        let (batch, place) = Batch::open(member, capacity);
        *newest = Arc::downgrade(&batch);
        drop(newest);
        (place, Some(NewBatch { lane, batch }))
    }

    fn lane_for(self: &Arc<Self>, member: &Member) -> Arc<Lane> {
        let credentials = if self.settings.mixes_credentials {
            Credentials::default()
        } else {
            Credentials::of(member.call.request.headers())
        };
        let mut lanes = lock(&self.lanes);
        if let Some(lane) = lanes.get(&credentials).and_then(Weak::upgrade) {
            return lane;
        }
        let lane = Arc::new(Lane {
            queue: Arc::clone(self),
            credentials: credentials.clone(),
            batches: semaphore(self.settings.max_batches),
            newest: Mutex::default(),
        });
        lanes.insert(credentials, Arc::downgrade(&lane));
        lane
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        let mut lanes = lock(&self.queue.lanes);
        // Another thread may have put a new lane in this one's place already.
        let entry = lanes.get(&self.credentials);
        if entry.is_some_and(|lane| lane.strong_count() == 0) {
            lanes.remove(&self.credentials);
        }
    }
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)))
}
