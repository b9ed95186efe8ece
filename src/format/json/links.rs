//! What calls say of each other and of uploads.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::carrier::{Upload, Uploads};
use super::references::{Late, Substitution};
use super::template;
use crate::error::{Refusal, quote};
use crate::format::json_call::CallReader;
use crate::model::{ExpansionBudget, Plan};
use crate::wire::list;

/// Most calls have none.
#[derive(Debug)]
pub(super) struct Links {
    pub(super) index: usize,
    pub(super) depends_on: Vec<String>,
    pub(super) omit: Option<bool>,
    pub(super) late: Late,
}

/// The uploads that `json`, the value of a call's `attached_files`, names.
pub(super) fn attached_files<'a>(
    call: &CallReader<'a>,
    json: &'a str,
    uploads: &Uploads,
    budget: &ExpansionBudget,
) -> Result<Vec<Upload>, Refusal> {
    const FIELD: &str = "attached_files";
    let lists = call.words(FIELD, json)?;
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    let names = lists.iter().flat_map(|names| list(names.as_bytes()));
    for name in names.filter(|name| seen.insert(*name)) {
        let Some(found) = uploads.get(name) else {
            let fault = format!("names {}, which is not among the uploads", quote(name));
            return Err(call.bad(FIELD, &fault));
        };
        // The content is shared. Only each part's head is written anew.
        for upload in found {
            let head = 256 + upload.disposition.len() + upload.content_type.len();
            budget.spend(head, "attached files")?;
        }
        files.extend_from_slice(found);
    }
    Ok(files)
}

/// Turns names into indexes. Returns, for each call, whether its successful answer is left out;
/// it is empty if none is.
pub(super) fn link(all: Vec<Links>, plan: &mut Plan) -> Result<Vec<bool>, Refusal> {
    let mut names = HashMap::new();
    for (name, index) in plan.calls.ids.iter() {
        if let Some(first) = names.insert(name, index) {
            let message = format!("the `name` {} is also call {}'s", quote(name), first + 1);
            return Err(Refusal::bad_dependency(message).in_call(index));
        }
    }
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let mut omit = vec![None; plan.calls.len()];
    let mut substitution = Substitution::default();
    for links in all {
        let index = links.index;
        let find = |field, name: &[u8]| {
            names.get(name).copied().ok_or_else(|| {
                let message = format!("{field} names {}, which is no call's `name`", quote(name));
                Refusal::bad_dependency(message).in_call(index)
            })
        };
        let mut parents = BTreeSet::new();
        for name in &links.depends_on {
            parents.insert(find("`depends_on`", name.as_bytes())?);
        }
        if let (true, Ok(draft)) = (links.late.refers, &plan.calls.list[index]) {
            for text in template::texts(draft) {
                for reference in template::find(&text) {
                    let parent = find("a reference", &reference.name)?;
                    substitution.want(reference.name, parent);
                    parents.insert(parent);
                }
            }
        }
        omit[index] = links.omit.or(omit[index]);
        for &parent in &parents {
            omit[parent].get_or_insert(true);
        }
        if !parents.is_empty() {
            plan.flow.set_parents(index, parents);
        }
        substitution.late.insert(index, links.late);
    }
    plan.references = Some(Box::new(substitution));
    Ok(omit.into_iter().map(Option::unwrap_or_default).collect())
}
