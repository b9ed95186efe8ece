//! Ids and dependencies, which the JSON and multipart formats share.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use bytes::Bytes;

use super::references::IdReferences;
use super::rules::Rules;
use crate::error::{Refusal, quote};
use crate::format::json_call::each_name;
use crate::model::{Ids, Plan, group_of, group_or_call};
use crate::runtime::YieldCounter;
use crate::wire::entity::{ServiceRoot, binds, in_header, xml_links};

/// The scope in which an id has to be unique.
#[derive(Clone, Copy)]
pub(super) enum Naming<'a> {
    /// The whole batch. The names of the groups share this scope.
    Unique { group_names: &'a [Bytes] },
    /// Each of these change sets, and the calls outside all of them. An id refers to a call in the
    /// same set, or else to the nearest earlier call.
    BySet(&'a [Range<usize>]),
}

/// The value of a call's `dependsOn`.
pub(super) struct DependsOn<'a> {
    pub(super) call: usize,
    pub(super) json: &'a str,
}

/// Validates the ids, and adds each call's dependencies and references to `plan`.
pub(super) async fn link(
    plan: &mut Plan,
    naming: Naming<'_>,
    depends_on: &[DependsOn<'_>],
    rules: Rules,
    root: ServiceRoot,
) -> Result<(), Refusal> {
    let groups = plan.dependencies.groups.clone();
    let mut linker = Linker::new(&plan.calls.ids, &groups, naming, rules)?;
    let (mut references, mut yield_counter) = (IdReferences::new(root), YieldCounter::default());
    let mut depends_on = depends_on.iter().peekable();
    let mut with_xml_links = Vec::new();
    for (call, draft) in plan.calls.list.iter().enumerate() {
        linker.enter(call)?;
        if let Some(list) = depends_on.next_if(|list| list.call == call) {
            let wait = |name: Cow<'_, str>| linker.wait(call, name.as_bytes()).map(drop);
            yield_counter
                .spend(each_name(
                    call,
                    "dependsOn",
                    list.json,
                    plan.calls.len(),
                    wait,
                )?)
                .await;
        }
        if let Ok(draft) = draft {
            let tags = draft
                .headers
                .iter()
                .filter_map(|(name, value)| in_header(name, value));
            let target = references.root().in_target(&draft.target);
            let target = target.filter(|found| found.is_bare || linker.knows(found.id));
            for name in target.map(|found| found.id).into_iter().chain(tags) {
                references.add(call, name, linker.wait(call, name)?);
            }
            if !draft.body.is_empty() && draft.media_type().is_json() {
                let body = draft.body.to_bytes();
                for bind in binds(&body, &draft.target) {
                    yield_counter.spend(128).await;
                    let link = bind.url(&body);
                    let Some(found) = references.root().in_link(&link) else {
                        continue;
                    };
                    if (found.is_bare && bind.is_annotation) || linker.knows(found.id) {
                        references.add(call, found.id, linker.wait(call, found.id)?);
                    }
                }
            } else if !draft.body.is_empty() && draft.media_type().is_xml() {
                let body = draft.body.to_bytes();
                yield_counter.spend(body.len()).await;
                let mut links = xml_links(&body).filter_map(|link| references.root().in_link(link));
                if let Some(link) = links.find(|link| linker.knows(link.id)) {
                    with_xml_links.push((call, unresolved_xml_link(link.id)));
                }
            }
        }
        // A group waits as a whole, so the parents of all its calls are collected first.
        let group = group_or_call(&groups, call);
        if group.end == call + 1 && !linker.parents.is_empty() {
            plan.dependencies
                .set_parents(group.start, std::mem::take(&mut linker.parents));
        }
    }
    for (call, refusal) in with_xml_links {
        plan.calls.list[call] = Err(refusal);
    }
    if !references.is_empty() {
        plan.references = Some(Box::new(references));
    }
    Ok(())
}

struct Linker<'a> {
    ids: &'a Ids,
    groups: &'a [Range<usize>],
    naming: Naming<'a>,
    rules: Rules,
    /// The call that each id currently refers to, and the last call of each named group.
    calls: HashMap<Cow<'a, [u8]>, usize>,
    /// The calls outside change sets that repeat the id of an earlier call outside them.
    repeated: BTreeSet<usize>,
    /// The calls that the current call or group waits for.
    parents: BTreeSet<usize>,
}

impl<'a> Linker<'a> {
    fn new(
        ids: &'a Ids,
        groups: &'a [Range<usize>],
        naming: Naming<'a>,
        rules: Rules,
    ) -> Result<Self, Refusal> {
        let mut linker = Self {
            ids,
            groups,
            naming,
            rules,
            calls: HashMap::with_capacity(ids.len()),
            repeated: BTreeSet::new(),
            parents: BTreeSet::new(),
        };
        if let Naming::Unique { group_names } = naming {
            let named = group_names.iter().zip(groups);
            for (name, call) in ids
                .iter()
                .chain(named.map(|(name, group)| (&name[..], group.end - 1)))
            {
                if linker.calls.insert(linker.key(name), call).is_some() {
                    return Err(used_twice(name, call));
                }
            }
        }
        Ok(linker)
    }

    /// Registers the ids whose scope starts at `call`.
    #[inline]
    fn enter(&mut self, call: usize) -> Result<(), Refusal> {
        let Naming::BySet(sets) = self.naming else {
            return Ok(());
        };
        let set = group_of(sets, call);
        let calls = group_or_call(sets, call);
        if calls.start != call {
            return Ok(());
        }
        for call in calls {
            let Some(id) = self.ids.get(call) else {
                continue;
            };
            let earlier = self.calls.insert(self.key(id), call);
            if earlier.is_some_and(|earlier| group_of(sets, earlier) == set) {
                if set.is_some() {
                    return Err(used_twice(id, call));
                }
                self.repeated.insert(call);
            }
        }
        Ok(())
    }

    /// Returns whether `name` currently refers to a call.
    fn knows(&self, name: &[u8]) -> bool {
        self.calls.contains_key(&*self.key(name))
    }

    /// Makes `call` wait for the call that `name` refers to, and returns the index of that call.
    fn wait(&mut self, call: usize, name: &[u8]) -> Result<usize, Refusal> {
        let bad = |problem| {
            let message = format!("it depends on {}, which {problem}", quote(name));
            Err(Refusal::bad_dependency(message).in_call(call))
        };
        let Some(&parent) = self.calls.get(&*self.key(name)) else {
            let comes_later = self.ids.iter().any(|(id, _)| id == name);
            return bad(if comes_later {
                "does not come before it"
            } else {
                "is no call's id"
            });
        };
        if self.repeated.contains(&parent) {
            return bad("is used twice as an id");
        }
        let first = |call| group_or_call(self.groups, call).start;
        let is_same_group = first(call) == first(parent);
        if parent >= call && (is_same_group || !self.rules.forward_dependencies) {
            return bad("does not come before it");
        }
        if !is_same_group {
            self.parents.insert(first(parent));
        }
        Ok(parent)
    }

    fn key<'n>(&self, name: &'n [u8]) -> Cow<'n, [u8]> {
        if self.rules.ids_in_any_case {
            name.to_ascii_lowercase().into()
        } else {
            name.into()
        }
    }
}

fn unresolved_xml_link(id: &[u8]) -> Refusal {
    Refusal::bad_reference(format!(
        "its body links to the call {}, but XML links are not resolved: send the body as JSON",
        quote(id)
    ))
}

fn used_twice(name: &[u8], call: usize) -> Refusal {
    let message = format!(
        "{} is used twice as an id, or names a group whose calls are not adjacent",
        quote(name)
    );
    Refusal::bad_dependency(message).in_call(call)
}
