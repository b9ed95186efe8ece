//! The requests of one gathered batch, which its task and its callers share.
//!
//! A request stays in its batch until it is answered or its caller goes, whichever comes first.
//! Taking it out frees everything that it holds.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;
use http::Response;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::credentials::Credentials;
use crate::client::call::OutgoingCall;
use crate::client::error::Error;
use crate::runtime::lock;

/// A request that can be gathered.
pub(super) struct Member {
    pub(super) call: OutgoingCall,
    /// About how many bytes the call takes in a batch.
    pub(super) size: usize,
    /// The credentials that the caller has brought itself, without those of the template.
    pub(super) own_credentials: Credentials,
    /// Its share of the bound on waiting requests.
    pub(super) permit: Option<OwnedSemaphorePermit>,
}

/// What a batch's task tells a caller.
pub(super) enum Reply {
    Done(Result<Response<Bytes>, Error>),
    /// The request has not run, and has to be sent alone. The text is the reason.
    Alone(Box<Member>, &'static str),
    /// The server is busy. The request has to be sent alone, and counts as waiting meanwhile.
    Busy(Box<Member>),
    /// The request has not run, and has to join another batch.
    Again(Box<Member>),
}

/// The size at which a batch is full.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub(super) calls: usize,
    pub(super) bytes: usize,
}

/// Only the batch's task owns this. If that task ends early, all callers therefore get an error.
#[derive(Default)]
pub(super) struct Batch {
    state: Mutex<State>,
    /// Wakes the task when the batch closes, and when at most one caller is left.
    changed: Notify,
}

#[derive(Default)]
struct State {
    /// The requests that are waiting, by keys that count their arrivals.
    waiting: BTreeMap<usize, (Box<Member>, oneshot::Sender<Reply>)>,
    next_key: usize,
    bytes: usize,
    is_closed: bool,
    has_lost_a_caller: bool,
    /// The batch's share of `max_batches`.
    permit: Option<OwnedSemaphorePermit>,
}

impl Batch {
    /// Returns a new batch that has `member` in it.
    pub(super) fn open(member: Box<Member>, capacity: Capacity) -> (Arc<Self>, Place) {
        let batch = Arc::new(Self::default());
        let place = batch.insert(&mut lock(&batch.state), member, capacity);
        (batch, place)
    }

    /// Adds `member`, or gives it back if the batch is closed or has no room for it.
    pub(super) fn join(
        self: &Arc<Self>,
        member: Box<Member>,
        capacity: Capacity,
    ) -> Result<Place, Box<Member>> {
        let mut state = lock(&self.state);
        if state.is_closed || state.bytes.saturating_add(member.size) > capacity.bytes {
            state.is_closed = true;
            self.changed.notify_one();
            return Err(member);
        }
        Ok(self.insert(&mut state, member, capacity))
    }

    fn insert(
        self: &Arc<Self>,
        state: &mut State,
        member: Box<Member>,
        capacity: Capacity,
    ) -> Place {
        let (key, (sender, reply)) = (state.next_key, oneshot::channel());
        state.next_key += 1;
        state.bytes += member.size;
        state.waiting.insert(key, (member, sender));
        if state.waiting.len() >= capacity.calls {
            state.is_closed = true;
            self.changed.notify_one();
        }
        Place {
            batch: Arc::downgrade(self),
            key,
            reply,
        }
    }

    /// Lets no more requests join, and returns the key and the call of each that is waiting.
    pub(super) fn close(&self) -> (Vec<usize>, Vec<OutgoingCall>) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        let waiting = state.waiting.iter();
        waiting
            .map(|(key, (member, _))| (*key, member.call.clone()))
            .unzip()
    }

    /// Returns the credentials that each waiting caller has brought itself.
    pub(super) fn own_credentials(&self) -> Vec<Credentials> {
        let state = lock(&self.state);
        let members = state.waiting.values();
        members
            .map(|(member, _)| member.own_credentials.clone())
            .collect()
    }

    /// Keeps `permit` while several callers are waiting. A batch with one caller left is like a lone
    /// request, which needs none.
    pub(super) fn hold(&self, permit: OwnedSemaphorePermit) {
        let mut state = lock(&self.state);
        if state.waiting.len() > 1 {
            state.permit = Some(permit);
        }
    }

    /// Takes a request out and replies to its caller, unless that has been done or it has gone.
    pub(super) fn reply(&self, key: usize, reply: impl FnOnce(Box<Member>) -> Reply) {
        if let Some((member, sender)) = self.take(key) {
            let _ = sender.send(reply(member));
        }
    }

    fn take(&self, key: usize) -> Option<(Box<Member>, oneshot::Sender<Reply>)> {
        let mut state = lock(&self.state);
        let (mut member, sender) = state.waiting.remove(&key)?;
        // A reply must hold no permit, because its caller may not look at it until it has one.
        member.permit = None;
        state.bytes -= member.size;
        if state.waiting.len() <= 1 {
            state.permit = None;
            self.changed.notify_one();
        }
        Some((member, sender))
    }

    /// Returns whether a caller has gone before it had its reply.
    pub(super) fn has_lost_a_caller(&self) -> bool {
        lock(&self.state).has_lost_a_caller
    }

    pub(super) async fn until_closed(&self) {
        self.until(|state| state.is_closed).await;
    }

    pub(super) async fn until_at_most_one_waits(&self) {
        self.until(|state| state.waiting.len() <= 1).await;
    }

    pub(super) async fn until_nobody_waits(&self) {
        self.until(|state| state.waiting.is_empty()).await;
    }

    async fn until(&self, condition: fn(&State) -> bool) {
        while !condition(&lock(&self.state)) {
            self.changed.notified().await;
        }
    }
}

/// A caller's place in a batch. Dropping it takes the request out.
pub(super) struct Place {
    batch: Weak<Batch>,
    key: usize,
    reply: oneshot::Receiver<Reply>,
}

impl Place {
    pub(super) async fn reply(mut self) -> Reply {
        (&mut self.reply).await.unwrap_or_else(|_| {
            let error = Error::new("the task that sends its batch has ended early");
            Reply::Done(Err(error.after_sending()))
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Some(batch) = self.batch.upgrade() else {
            return;
        };
        let mut state = lock(&batch.state);
        if state.waiting.contains_key(&self.key) {
            state.has_lost_a_caller = true;
            drop(state);
            batch.take(self.key);
        }
    }
}
