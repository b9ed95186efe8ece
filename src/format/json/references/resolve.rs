//! Fills in references and attached files, just before their calls start.

use std::collections::HashMap;
use std::sync::Arc;

use futures_channel::mpsc;
use futures_util::lock::Mutex;

use super::substitute::{Arrival, Parents};
use crate::format::json::attach::attach;
use crate::format::json::fields::Upload;
use crate::model::{BufferedResponse, Draft, ExpansionBudget, Filling, References};

pub(in crate::format::json) struct Substitution {
    pending: HashMap<usize, PendingSubstitution>,
    /// The names of the calls that are referred to and have not responded yet.
    wanted: HashMap<usize, Vec<u8>>,
    arrivals: mpsc::UnboundedSender<Arrival>,
    /// The calls that are being filled in use this one at a time.
    parents: Arc<Mutex<Parents>>,
}

/// What still has to be filled into a call before it starts.
#[derive(Debug, Default)]
pub(in crate::format::json) struct PendingSubstitution {
    pub(in crate::format::json) refers: bool,
    pub(in crate::format::json) is_binary: bool,
    pub(in crate::format::json) files: Vec<Upload>,
}

impl Substitution {
    pub(in crate::format::json) fn new(request_limit: usize) -> Self {
        let (arrivals, arrived) = mpsc::unbounded();
        Self {
            pending: HashMap::new(),
            wanted: HashMap::new(),
            arrivals,
            parents: Arc::new(Mutex::new(Parents::new(arrived, request_limit))),
        }
    }

    pub(in crate::format::json) fn want(&mut self, name: Vec<u8>, parent: usize) {
        self.wanted.insert(parent, name);
    }

    pub(in crate::format::json) fn add(&mut self, call: usize, pending: PendingSubstitution) {
        if pending.refers || !pending.files.is_empty() {
            self.pending.insert(call, pending);
        }
    }
}

impl References for Substitution {
    fn is_incomplete(&self, call: usize) -> bool {
        self.pending.contains_key(&call)
    }

    fn shared_bytes(&self, call: usize) -> usize {
        let files = self
            .pending
            .get(&call)
            .into_iter()
            .flat_map(|pending| &pending.files);
        files.map(|file| file.content.len()).sum()
    }

    fn keep(&mut self, call: usize, response: &BufferedResponse) {
        if let Some(name) = self.wanted.remove(&call) {
            let body = response.body.clone();
            // The receiver is in `self.parents`, so this cannot fail.
            let _ = self.arrivals.unbounded_send(Arrival { name, body });
        }
    }

    fn fill(&mut self, call: usize, mut draft: Draft, budget: Arc<ExpansionBudget>) -> Filling {
        let pending = self.pending.remove(&call).unwrap_or_default();
        let parents = Arc::clone(&self.parents);
        Box::pin(async move {
            if pending.refers {
                parents
                    .lock()
                    .await
                    .substitute(&mut draft, pending.is_binary, &budget)
                    .await?;
            }
            if !pending.files.is_empty() {
                attach(&mut draft, pending.files, &budget)?;
            }
            Ok(draft)
        })
    }
}
