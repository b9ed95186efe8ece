//! The batches that are filling, which all clones of a service share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::request::Parts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::credentials::Credentials;
use super::sort::Endpoint;
use super::targets::Targets;
use crate::client::call::Call;
use crate::client::error::Error;
use crate::client::request::BatchRequest;
use crate::model::Hooks;
use crate::runtime::{Deadline, lock};

/// How long no batch is sent to a server that has returned 404 or 405 for the endpoint.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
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
    lanes: Mutex<HashMap<Credentials, Lane>>,
    paused_until: Mutex<Option<Deadline>>,
}

/// The batches of one set of credentials. It is removed when the last of them has ended.
struct Lane {
    open: Option<OpenBatch>,
    /// Has a permit for each batch that may be in flight.
    batches: Arc<Semaphore>,
    tickets: usize,
}

/// A batch that has just been opened, and needs a task to send it.
pub(super) struct NewBatch {
    pub(super) arriving: mpsc::UnboundedReceiver<Member>,
    pub(super) ticket: Ticket,
}

/// Keeps a batch's lane in the queue for as long as the batch lives.
pub(super) struct Ticket {
    pub(super) queue: Arc<Queue>,
    pub(super) credentials: Credentials,
    pub(super) batches: Arc<Semaphore>,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut lanes = lock(&self.queue.lanes);
        if let Some(lane) = lanes.get_mut(&self.credentials) {
            lane.tickets -= 1;
            if lane.tickets == 0 {
                lanes.remove(&self.credentials);
            }
        }
    }
}

/// A batch that takes more requests. Dropping it tells the batch's task that the batch is full.
struct OpenBatch {
    members: mpsc::UnboundedSender<Member>,
    calls: usize,
    bytes: usize,
}

/// A request in a batch.
pub(super) struct Member {
    pub(super) call: Call,
    pub(super) caller: Caller,
}

impl Member {
    pub(super) fn is_waiting(&self) -> bool {
        !self.caller.reply.is_closed()
    }
}

pub(super) struct Caller {
    pub(super) reply: oneshot::Sender<Reply>,
    pub(super) _permit: Option<OwnedSemaphorePermit>,
}

pub(super) enum Reply {
    Done(Result<Response<Bytes>, Error>),
    /// The call has not run, so the caller has to send it alone. The text is the reason.
    Alone(Box<Call>, &'static str),
}

impl Queue {
    pub(super) fn new(settings: Settings) -> Self {
        let batches = settings.max_batches.saturating_add(1);
        Self {
            endpoint: Endpoint::of(&settings.template),
            requests: semaphore(batches.saturating_mul(settings.template.max_calls)),
            lanes: Mutex::default(),
            paused_until: Mutex::new(None),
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

    /// Adds `member`, of about `size` bytes, to the batch that is filling for its credentials. If it
    /// has to open a new batch, that batch is returned.
    pub(super) fn join(self: &Arc<Self>, member: Member, size: usize) -> Option<NewBatch> {
        let credentials = if self.settings.mixes_credentials {
            Credentials::default()
        } else {
            Credentials::of(member.call.request.headers())
        };
        let mut lanes = lock(&self.lanes);
        let lane = lanes.entry(credentials.clone()).or_insert_with(|| Lane {
            open: None,
            batches: semaphore(self.settings.max_batches),
            tickets: 0,
        });
        let fitting = lane
            .open
            .take()
            .filter(|batch| batch.bytes.saturating_add(size) <= self.settings.max_bytes);
        // Sending fails if the batch has been closed in the meantime.
        let joined = match fitting {
            Some(batch) => batch
                .members
                .send(member)
                .map(|()| batch)
                .map_err(|refused| refused.0),
            None => Err(member),
        };
        let mut opened = None;
        let mut batch = joined.unwrap_or_else(|member| {
            let (members, arriving) = mpsc::unbounded_channel();
            let _ = members.send(member);
            lane.tickets += 1;
            let ticket = Ticket {
                queue: Arc::clone(self),
                credentials,
                batches: Arc::clone(&lane.batches),
            };
            opened = Some(NewBatch { arriving, ticket });
            OpenBatch {
                members,
                calls: 0,
                bytes: 0,
            }
        });
        batch.calls += 1;
        batch.bytes += size;
        lane.open = (batch.calls < self.settings.template.max_calls).then_some(batch);
        opened
    }
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)))
}
