//! Resolves the calls' dependencies, references and attached files.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::fields::{UPLOAD_OVERHEAD, Upload, Uploads};
use super::references::{PendingSubstitution, Substitution, template};
use crate::error::{Refusal, quote};
use crate::format::json_call::{bad_field, each_name};
use crate::model::{ExpansionBudget, Ids, Plan};
use crate::runtime::YieldCounter;
use crate::wire::list;
use crate::wire::uri::split_target;

/// The raw JSON of a call's fields that concern other calls or uploads. Most calls have none.
#[derive(Debug)]
pub(super) struct CallLinks<'a> {
    pub(super) index: usize,
    pub(super) depends_on: Option<&'a str>,
    pub(super) omit: Option<bool>,
    pub(super) files: Option<&'a str>,
    pub(super) may_refer: bool,
    /// Whether the call's body is binary, and so holds no references.
    pub(super) is_binary: bool,
}

/// The calls whose responses are left out if they succeed.
#[derive(Debug, Default)]
pub(crate) struct Omitted(Vec<Option<bool>>);

impl Omitted {
    pub(super) fn contains(&self, call: usize) -> bool {
        self.0.get(call) == Some(&Some(true))
    }
}

/// The index of the call that has each `name`.
struct Names<'a>(HashMap<&'a [u8], usize>);

impl<'a> Names<'a> {
    fn new(ids: &'a Ids) -> Result<Self, Refusal> {
        let mut names = HashMap::new();
        for (name, index) in ids.iter() {
            if let Some(first) = names.insert(name, index) {
                let message = format!("the `name` {} is also call {}'s", quote(name), first + 1);
                return Err(Refusal::bad_dependency(message).in_call(index));
            }
        }
        Ok(Self(names))
    }

    /// Returns the call that `field` of `call` names.
    fn find(&self, call: usize, field: &str, name: &[u8]) -> Result<usize, Refusal> {
        self.0.get(name).copied().ok_or_else(|| {
            let message = format!("{field} names {}, which is no call's `name`", quote(name));
            Refusal::bad_dependency(message).in_call(call)
        })
    }
}

/// Turns names into indexes, and adds each call's parents and pending references to `plan`.
pub(super) async fn link(
    all: Vec<CallLinks<'_>>,
    uploads: &Uploads,
    plan: &mut Plan,
) -> Result<Omitted, Refusal> {
    let names = Names::new(&plan.calls.ids)?;
    if all.is_empty() {
        return Ok(Omitted::default());
    }
    let calls = plan.calls.len();
    let (mut omit, mut yield_counter) = (vec![None; calls], YieldCounter::default());
    let mut substitution = Substitution::new(plan.budget.limit());
    for links in all {
        let (index, mut parents, mut pending) =
            (links.index, BTreeSet::new(), PendingSubstitution::default());
        if let Some(json) = links.depends_on {
            let work = each_name(index, "depends_on", json, calls, |name| {
                parents.insert(names.find(index, "`depends_on`", name.as_bytes())?);
                Ok(())
            })?;
            yield_counter.spend(work).await;
        }
        let draft = match &plan.calls.list[index] {
            Ok(draft) if links.may_refer => Some(draft),
            _ => None,
        };
        let texts = draft.map(|draft| match names.0.is_empty() {
            // If no call has a name, text like a reference is the user's own. Only in a path is it
            // more likely to show a forgotten name.
            true => vec![draft.target.slice_ref(split_target(&draft.target).0)],
            false => template::texts(draft, links.is_binary).collect(),
        });
        pending.is_binary = links.is_binary;
        for text in texts.into_iter().flatten() {
            for candidate in template::candidates(&text) {
                yield_counter.spend(template::COST).await;
                let Some(reference) = candidate else { continue };
                let parent = names.find(index, "a reference", &reference.name)?;
                substitution.want(reference.name, parent);
                parents.insert(parent);
                pending.refers = true;
            }
        }
        if let Some(json) = links.files {
            pending.files = attached_files(index, json, uploads, &plan.budget)?;
            yield_counter.spend(json.len()).await;
        }
        omit[index] = links.omit.or(omit[index]);
        for &parent in &parents {
            omit[parent].get_or_insert(true);
        }
        if !parents.is_empty() {
            plan.dependencies.set_parents(index, parents);
        }
        substitution.add(index, pending);
    }
    plan.references = Some(Box::new(substitution));
    Ok(Omitted(omit))
}

/// Returns the uploads that `json`, the value of a call's `attached_files`, names.
fn attached_files(
    call: usize,
    json: &str,
    uploads: &Uploads,
    budget: &ExpansionBudget,
) -> Result<Vec<Upload>, Refusal> {
    const FIELD: &str = "attached_files";
    const CAUSE: &str = "attached files";
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    each_name(call, FIELD, json, uploads.len(), |names| {
        for name in list(names.as_bytes()) {
            let Some((name, found)) = uploads.get_key_value(name) else {
                let problem = format!("names {}, which is not among the uploads", quote(name));
                return Err(bad_field(call, FIELD, &problem));
            };
            if !seen.insert(name) {
                budget.spend(UPLOAD_OVERHEAD, CAUSE)?;
                continue;
            }
            // The content is shared between calls, so only each part's head counts.
            for upload in found {
                let head = upload.disposition.len() + upload.content_type.len();
                budget.spend(UPLOAD_OVERHEAD + head, CAUSE)?;
            }
            files.extend_from_slice(found);
        }
        Ok(())
    })?;
    Ok(files)
}
