//! Ids, dependencies and `$id` references, which both forms share.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH, LOCATION};
use http::{HeaderName, HeaderValue};

use crate::error::{Refusal, quote};
use crate::model::{Answer, Draft, ExpansionBudget, Filling, Plan, References, group_of};
use crate::wire::form;
use crate::wire::uri::split_target;

const SYSTEM: [&str; 7] = [
    "batch",
    "crossjoin",
    "all",
    "entity",
    "root",
    "id",
    "metadata",
];

/// Each id's call, and each group's last call.
struct Names<'a> {
    any_case: bool,
    calls: HashMap<Cow<'a, [u8]>, usize>,
}

#[derive(Debug, Default)]
struct Links {
    /// The call that each `$id` stands for, as it is spelled there.
    calls: HashMap<Vec<u8>, usize>,
    parents: HashMap<usize, Parent>,
    referring: HashSet<usize>,
}

#[derive(Debug, Default)]
struct Parent {
    path: String,
    location: Option<HeaderValue>,
    etag: Option<HeaderValue>,
}

/// Checks the ids and adds to `plan` what each call waits for. `groups` names the plan's groups,
/// and `depends_on` has the names that calls list.
pub(super) fn link(
    plan: &mut Plan,
    groups: &[Bytes],
    depends_on: &[(usize, Vec<Bytes>)],
    graph: bool,
) -> Result<(), Refusal> {
    let mut names = Names {
        any_case: graph,
        calls: HashMap::with_capacity(plan.calls.ids.len()),
    };
    let groups = groups.iter().zip(&plan.flow.groups);
    let groups = groups.map(|(name, group)| (&name[..], group.end - 1));
    for (name, call) in plan.calls.ids.iter().chain(groups) {
        if names.calls.insert(names.key(name), call).is_some() {
            let message = format!(
                "{} is used twice as an id, or names a group whose calls are not adjacent",
                quote(name)
            );
            return Err(Refusal::bad_dependency(message).in_call(call));
        }
    }
    let first = |call| group_of(&plan.flow.groups, call).map_or(call, |group| group.start);
    let mut waits = BTreeMap::<usize, BTreeSet<usize>>::new();
    let mut wait = |call: usize, name: &[u8]| {
        let bad = |fault| {
            Refusal::bad_dependency(format!("it depends on {}, which {fault}", quote(name)))
                .in_call(call)
        };
        let parent = names.find(name).ok_or_else(|| bad("is no call's id"))?;
        let same_group = first(call) == first(parent);
        if parent >= call && (same_group || !graph) {
            return Err(bad("does not come before it"));
        } else if !same_group {
            waits.entry(first(call)).or_default().insert(first(parent));
        }
        Ok(parent)
    };
    for (call, parents) in depends_on {
        for name in parents {
            wait(*call, name)?;
        }
    }
    let mut links = Links::default();
    for (call, draft) in plan.calls.list.iter().enumerate() {
        let Ok(draft) = draft else { continue };
        let tags = draft
            .headers
            .iter()
            .filter_map(|(name, value)| in_header(name, value));
        for name in in_target(&draft.target).into_iter().chain(tags) {
            let parent = wait(call, name)?;
            links.calls.insert(name.to_vec(), parent);
            links.parents.entry(parent).or_default();
            links.referring.insert(call);
        }
    }
    for (call, parents) in waits {
        plan.flow.set_parents(call, parents);
    }
    if !links.parents.is_empty() {
        plan.references = Some(Box::new(links));
    }
    Ok(())
}

fn in_target(target: &[u8]) -> Option<&[u8]> {
    let name = target
        .strip_prefix(b"$")?
        .split(|byte| b"/?(#".contains(byte))
        .next()?;
    SYSTEM
        .iter()
        .all(|system| system.as_bytes() != name)
        .then_some(name)
}

fn in_header<'a>(name: &HeaderName, value: &'a HeaderValue) -> Option<&'a [u8]> {
    value
        .as_bytes()
        .strip_prefix(b"$")
        .filter(|_| name == IF_MATCH || name == IF_NONE_MATCH)
}

impl Names<'_> {
    fn key<'n>(&self, name: &'n [u8]) -> Cow<'n, [u8]> {
        if self.any_case {
            name.to_ascii_lowercase().into()
        } else {
            name.into()
        }
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        self.calls.get(&*self.key(name)).copied()
    }
}

impl Links {
    fn header(
        &self,
        name: &[u8],
        header: &str,
        get: fn(&Parent) -> &Option<HeaderValue>,
    ) -> Result<(&Parent, &HeaderValue), Refusal> {
        let parent = self
            .calls
            .get(name)
            .and_then(|parent| self.parents.get(parent));
        (parent.and_then(|parent| Some((parent, get(parent).as_ref()?)))).ok_or_else(|| {
            Refusal::bad_reference(format!("the answer to {} has no {header}", quote(name)))
        })
    }
}

impl References for Links {
    fn is_incomplete(&self, call: usize) -> bool {
        self.referring.contains(&call)
    }

    fn resolved(&mut self, index: usize, prefix: &str, rest: &str) {
        if let Some(parent) = self.parents.get_mut(&index) {
            parent.path = [prefix, rest].concat();
        }
    }

    fn keep(&mut self, index: usize, answer: &Answer) {
        if let Some(parent) = self.parents.get_mut(&index) {
            parent.location = answer.headers.get(LOCATION).cloned();
            parent.etag = answer.headers.get(ETAG).cloned();
        }
    }

    fn fill(&mut self, _: usize, mut draft: Draft, budget: Arc<ExpansionBudget>) -> Filling {
        let filled = self.complete(&mut draft, &budget);
        Box::pin(std::future::ready(filled.map(|()| draft)))
    }
}

impl Links {
    fn complete(&self, draft: &mut Draft, budget: &ExpansionBudget) -> Result<(), Refusal> {
        for (header, value) in &mut draft.headers {
            if let Some(name) = in_header(header, value) {
                *value = self.header(name, "ETag", |parent| &parent.etag)?.1.clone();
            }
        }
        let Some(name) = in_target(&draft.target) else {
            return Ok(());
        };
        let (parent, location) = self.header(name, "Location", |parent| &parent.location)?;
        let (path, query) = split_target(location.as_bytes());
        let (own_path, own_query) = split_target(&draft.target[1 + name.len()..]);
        // A relative `Location` starts in the directory of the request that it answered.
        let base = match path.starts_with(b"/") || memchr::memmem::find(path, b"://").is_some() {
            true => "",
            false => &parent.path[..parent.path.rfind('/').map_or(0, |slash| slash + 1)],
        };
        budget.spend(base.len() + location.len(), "references")?;
        let mut joined = query.unwrap_or_default().to_vec();
        form::append(&mut joined, own_query.unwrap_or_default());
        let mark: &[u8] = if joined.is_empty() { b"" } else { b"?" };
        draft.target = [base.as_bytes(), path, own_path, mark, &joined]
            .concat()
            .into();
        draft.from_host = true;
        Ok(())
    }
}
