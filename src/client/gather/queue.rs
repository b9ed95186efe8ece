//! The batch that is filling, which all clones of a service share.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::request::Parts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::sort::Endpoint;
use super::targets::Targets;
use crate::client::call::Call;
use crate::client::error::Error;
use crate::client::request::BatchRequest;
use crate::model::Hooks;
use crate::runtime::Deadline;

/// How long a server that has no endpoint is not asked again.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub(super) struct Settings {
    /// It has no calls.
    pub(super) template: BatchRequest,
    pub(super) targets: Option<Targets>,
    pub(super) alone_if: Hooks<dyn Fn(&Parts) -> bool + Send + Sync>,
    pub(super) max_response_bytes: usize,
    pub(super) wait: Duration,
    pub(super) max_bytes: usize,
    pub(super) max_batches: usize,
}

#[derive(Debug)]
pub(super) struct Queue {
    pub(super) settings: Settings,
    pub(super) endpoint: Endpoint,
    /// One for each batch in flight.
    pub(super) batches: Semaphore,
    /// One for each request that those batches and the next can hold.
    pub(super) places: Arc<Semaphore>,
    open: Mutex<Option<OpenBatch>>,
    paused_until: Mutex<Option<Deadline>>,
}

/// Dropping it tells the batch's task that the batch is full.
#[derive(Debug)]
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

pub(super) struct Caller {
    pub(super) reply: oneshot::Sender<Reply>,
    pub(super) _place: Option<OwnedSemaphorePermit>,
}

pub(super) enum Reply {
    Answer(Result<Response<Bytes>, Error>),
    /// The call has not run, so the caller is to send it by itself. This says why.
    Alone(Box<Call>, &'static str),
}

impl Queue {
    pub(super) fn new(settings: Settings) -> Self {
        let permits = |count: usize| Semaphore::new(count.min(Semaphore::MAX_PERMITS));
        let batches = settings.max_batches;
        Self {
            endpoint: Endpoint::of(&settings.template),
            batches: permits(batches),
            places: Arc::new(permits(
                batches
                    .saturating_add(1)
                    .saturating_mul(settings.template.max_calls),
            )),
            open: Mutex::new(None),
            paused_until: Mutex::new(None),
            settings,
        }
    }

    /// Makes all requests go by themselves for a while.
    pub(super) fn pause(&self) {
        let mut until = self
            .paused_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        *until = Some(Deadline::after(Some(PAUSE)));
    }

    pub(super) fn is_paused(&self) -> bool {
        let until = self
            .paused_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        until.is_some_and(|until| !until.has_passed())
    }

    /// Adds `member`, of about `size` bytes, to the batch that is filling. If it has to open a
    /// new one, this returns that batch's members, for a task to send.
    pub(super) fn join(
        &self,
        member: Member,
        size: usize,
    ) -> Option<mpsc::UnboundedReceiver<Member>> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        let fitting = open
            .take()
            .filter(|batch| batch.bytes.saturating_add(size) <= self.settings.max_bytes);
        // A batch that has left takes no more.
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
            let (members, receiver) = mpsc::unbounded_channel();
            let _ = members.send(member);
            opened = Some(receiver);
            OpenBatch {
                members,
                calls: 0,
                bytes: 0,
            }
        });
        batch.calls += 1;
        batch.bytes += size;
        *open = (batch.calls < self.settings.template.max_calls).then_some(batch);
        opened
    }
}
