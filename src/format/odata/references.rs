//! Resolves `$id`, which refers to the entity or the `ETag` of an earlier call.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ETAG, LOCATION};
use http::{HeaderValue, Method};

use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::model::{BufferedResponse, Draft, ExpansionBudget, Filling, References};
use crate::runtime::YieldCounter;
use crate::wire::entity::{Reference, ServiceRoot, binds, in_header};
use crate::wire::uri::{directory_len, split_origin, split_target};
use crate::wire::{Writer, form};

#[derive(Debug)]
pub(super) struct IdReferences {
    root: ServiceRoot,
    /// For each call that has references, the call that each of its ids refers to.
    children: HashMap<usize, HashMap<Box<[u8]>, usize>>,
    parents: HashMap<usize, Parent>,
}

#[derive(Clone, Debug, Default)]
struct Parent {
    path: Bytes,
    /// Whether the call's own path is the entity's path, as it is for a read.
    names_entity: bool,
    location: Option<HeaderValue>,
    etag: Option<HeaderValue>,
}

impl IdReferences {
    pub(super) fn new(root: ServiceRoot) -> Self {
        Self {
            root,
            children: HashMap::new(),
            parents: HashMap::new(),
        }
    }

    pub(super) fn root(&self) -> &ServiceRoot {
        &self.root
    }

    pub(super) fn add(&mut self, call: usize, id: &[u8], parent: usize) {
        self.children
            .entry(call)
            .or_default()
            .insert(id.into(), parent);
        self.parents.entry(parent).or_default();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.children.is_empty()
    }
}

impl References for IdReferences {
    fn is_incomplete(&self, call: usize) -> bool {
        self.children.contains_key(&call)
    }

    fn resolved(&mut self, call: usize, method: &Method, prefix: &str, rest: &str) {
        if let Some(parent) = self.parents.get_mut(&call) {
            parent.path = [prefix, rest].concat().into();
            parent.names_entity =
                matches!(method.as_str(), "GET" | "HEAD" | "PUT" | "PATCH" | "MERGE");
        }
    }

    fn keep(&mut self, call: usize, response: &BufferedResponse) {
        if let Some(parent) = self.parents.get_mut(&call) {
            parent.location = response.headers.get(LOCATION).cloned();
            parent.etag = response.headers.get(ETAG).cloned();
        }
    }

    fn fill(&mut self, call: usize, mut draft: Draft, budget: Arc<ExpansionBudget>) -> Filling {
        let ids = self.children.remove(&call).unwrap_or_default().into_iter();
        let parents = ids.filter_map(|(id, parent)| Some((id, self.parents.get(&parent)?.clone())));
        let parents = Parents {
            by_id: parents.collect(),
            root: self.root.clone(),
        };
        Box::pin(async move {
            parents.fill_headers(&mut draft)?;
            parents.fill_body(&mut draft, &budget).await?;
            parents.fill_target(&mut draft, &budget)?;
            Ok(draft)
        })
    }
}

/// The parents of one call.
struct Parents {
    /// The parents, by their ids as the call spells them.
    by_id: HashMap<Box<[u8]>, Parent>,
    root: ServiceRoot,
}

impl Parents {
    fn fill_headers(&self, draft: &mut Draft) -> Result<(), Refusal> {
        for (name, value) in &mut draft.headers {
            if let Some(id) = in_header(name, value) {
                let etag = self.by_id.get(id).and_then(|parent| parent.etag.clone());
                *value = etag.ok_or_else(|| lacks(id, "ETag"))?;
            }
        }
        Ok(())
    }

    fn fill_target(&self, draft: &mut Draft, budget: &ExpansionBudget) -> Result<(), Refusal> {
        let found = self.root.in_target(&draft.target);
        let Some(Reference {
            origin, id, rest, ..
        }) = found.filter(|found| self.has(found))
        else {
            return Ok(());
        };
        // The reference is left unresolved, so that the call is later rejected for its fragment.
        if rest.contains(&b'#') {
            return Ok(());
        }
        let (parent, url) = self.entity(id)?;
        // A relative `Location` is resolved against the parent's own URL.
        let is_path = split_origin(url).0.is_empty();
        let is_relative = is_path && !url.starts_with(b"/");
        let directory = &parent.path[..directory_len(&parent.path)];
        let base = if is_relative { directory } else { b"" };
        budget.spend(base.len() + url.len(), "references")?;
        // The host that the client wrote is kept, because it still has to be validated.
        let origin = if is_path { origin } else { b"" };
        draft.target = [origin, base, &join(url, rest)].concat().into();
        draft.from_host = true;
        Ok(())
    }

    async fn fill_body(&self, draft: &mut Draft, budget: &ExpansionBudget) -> Result<(), Refusal> {
        if !draft.media_type().is_json() {
            return Ok(());
        }
        let (body, mut done) = (draft.body.to_bytes(), 0);
        let (mut out, mut yield_counter) = (Writer::default(), YieldCounter::default());
        for bind in binds(&body, &draft.target) {
            yield_counter.spend(128).await;
            let link = bind.url(&body);
            let found = self.root.in_link(&link);
            let Some(Reference { id, rest, .. }) = found.filter(|found| self.has(found)) else {
                continue;
            };
            let (_, url) = self.entity(id)?;
            budget.spend(url.len(), "references")?;
            let url = join(url, rest);
            out.piece(&body.slice(done..bind.span.start));
            out.json_string(&String::from_utf8_lossy(&url));
            done = bind.span.end;
        }
        if done > 0 {
            draft.body = Payload::new(out.piece(&body.slice(done..)).take().into_bytes());
        }
        Ok(())
    }

    fn has(&self, reference: &Reference<'_>) -> bool {
        self.by_id.contains_key(reference.id)
    }

    /// Returns the parent that `id` refers to, and the URL of its entity.
    fn entity(&self, id: &[u8]) -> Result<(&Parent, &[u8]), Refusal> {
        let found = self.by_id.get(id).and_then(|parent| {
            let own = parent.names_entity.then_some(&parent.path[..]);
            Some((
                parent,
                parent
                    .location
                    .as_ref()
                    .map(HeaderValue::as_bytes)
                    .or(own)?,
            ))
        });
        found.ok_or_else(|| lacks(id, "Location"))
    }
}

/// Appends the path and the query in `more` to an entity's `url`.
fn join(url: &[u8], more: &[u8]) -> Vec<u8> {
    let ((path, query), (more_path, more_query)) = (split_target(url), split_target(more));
    let mut query = query.unwrap_or_default().to_vec();
    form::append(&mut query, more_query.unwrap_or_default());
    let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
    [path, more_path, mark, &query].concat()
}

fn lacks(id: &[u8], header: &str) -> Refusal {
    Refusal::bad_reference(format!("the response to {} has no {header}", quote(id)))
}
