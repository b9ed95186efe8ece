//! How a batch's calls belong together: their ids, dependencies, references and groups.

use std::collections::{HashMap, HashSet};

use memchr::memmem;

use super::call::OutgoingCall;
use super::format::Abilities;
use crate::wire::entity::{Reference, ServiceRoot, binds, in_header, xml_links};
use crate::wire::media::MediaType;
use crate::wire::split_once;
use crate::wire::uri::{directory_len, split_origin, split_target};

/// Returns the id of each call. A call without one gets a number that no id or group has.
pub(super) fn wire_ids(calls: &[OutgoingCall]) -> Vec<String> {
    let names = calls
        .iter()
        .flat_map(|call| call.id.iter().chain(&call.group));
    let taken: HashSet<_> = names.collect();
    let mut free = (1usize..)
        .map(|number| number.to_string())
        .filter(|id| !taken.contains(id));
    let ids = calls
        .iter()
        .filter_map(|call| call.id.clone().or_else(|| free.next()));
    ids.collect()
}

/// Checks that the format can express the calls' relations. Returns, for each call, the index of
/// the first call that has to be in the same batch.
pub(super) fn check(
    calls: &[OutgoingCall],
    can: &Abilities,
    root: &ServiceRoot,
) -> Result<Vec<usize>, String> {
    let ids = indexes(calls)?;
    let mut firsts = Vec::from_iter(0..calls.len());
    let mut groups = HashSet::new();
    for (index, call) in calls.iter().enumerate() {
        let mistake = |problem: &str| format!("call {}: {problem}", index + 1);
        let require = |is_able: bool, what: &str| {
            is_able
                .then_some(())
                .ok_or_else(|| mistake(&format!("this format cannot say that {what}")))
        };
        let mut tie = |other: usize| {
            let last = index.max(other);
            firsts[last] = firsts[last].min(index.min(other));
        };
        for id in &call.after {
            require(can.dependencies, "it depends on another: use JSON or OData")?;
            let parent = ids.get(id.as_bytes()).filter(|&&parent| parent < index);
            tie(*parent.ok_or_else(|| mistake(&format!("no call before it has the id {id:?}")))?);
        }
        if let Some(name) = &call.group {
            require(can.groups, "it is in a group: use OData")?;
            if index > 0 && call.is_grouped_with(&calls[index - 1]) {
                tie(index - 1);
            } else if !groups.insert(name) || ids.contains_key(name.as_bytes()) {
                return Err(mistake(&format!(
                    "the calls of the group {name:?} are not adjacent, or its name is \
                     also a call's id"
                )));
            }
        }
        if ids.is_empty() {
            continue;
        }
        for parent in value_references(call).filter_map(|id| ids.get(id)) {
            require(
                can.value_references,
                "it takes a value from another: use JSON",
            )?;
            tie(*parent);
        }
        let entities = entity_references(call, root).into_iter();
        let entities = entities.filter(|&(_, is_bare)| is_bare || can.entity_references);
        for parent in entities.filter_map(|(id, _)| ids.get(&*id)) {
            require(
                can.entity_references,
                "it refers to another's entity: use OData",
            )?;
            tie(*parent);
        }
    }
    Ok(firsts)
}

/// Returns the lengths of batches of at most `max` calls, such that each call is in the same batch
/// as its entry in `firsts`.
pub(super) fn lengths(firsts: &[usize], max: usize) -> Result<Vec<usize>, String> {
    // A batch can start at a call if no call from there on is tied to an earlier one.
    let mut can_start = vec![true; firsts.len() + 1];
    let mut earliest = usize::MAX;
    for (index, &first) in firsts.iter().enumerate().rev() {
        earliest = earliest.min(first);
        can_start[index] = earliest >= index;
    }
    let (mut lengths, mut start) = (Vec::new(), 0);
    while start < firsts.len() {
        let longest = max.min(firsts.len() - start);
        let Some(length) = (1..=longest).rev().find(|length| can_start[start + length]) else {
            return Err(format!(
                "from call {} on, more than `max_calls` ({max}) have to be in one batch",
                start + 1
            ));
        };
        lengths.push(length);
        start += length;
    }
    Ok(lengths)
}

fn indexes(calls: &[OutgoingCall]) -> Result<HashMap<&[u8], usize>, String> {
    let mut indexes = HashMap::new();
    for (index, call) in calls.iter().enumerate() {
        let Some(id) = &call.id else { continue };
        if id.is_empty()
            || id.contains(char::is_control)
            || indexes.insert(id.as_bytes(), index).is_some()
        {
            return Err(format!(
                "the id {id:?} is empty, is used twice or has a control character"
            ));
        }
    }
    Ok(indexes)
}

/// Returns the ids in each `{result=id:$.path}`.
fn value_references(call: &OutgoingCall) -> impl Iterator<Item = &[u8]> {
    const START: &str = "{result=";
    call.texts().flat_map(|text| {
        let references = memmem::find_iter(text, START).map(|at| &text[at + START.len()..]);
        references.filter_map(|rest| Some(split_once(rest, b':')?.0))
    })
}

/// Returns each id that may refer to another call's entity, and whether it is written as a bare
/// `$id`, which can mean nothing else. This uses the same readers as the server.
pub(super) fn entity_references(call: &OutgoingCall, root: &ServiceRoot) -> Vec<(Vec<u8>, bool)> {
    let (target, body) = (call.target.as_bytes(), &call.request.body()[..]);
    let owned = |Reference { id, is_bare, .. }: Reference<'_>| (id.to_vec(), is_bare);
    let mut found = Vec::from_iter(root.in_target(target).map(owned));
    for bind in binds(body, target) {
        found.extend(root.in_link(&bind.url(body)).map(owned));
    }
    if MediaType::of(call.request.headers()).is_xml() {
        let links = xml_links(body).filter_map(|link| root.in_link(link));
        found.extend(links.map(|link| (link.id.to_vec(), false)));
    }
    for (name, value) in call.request.headers() {
        found.extend(in_header(name, value).map(|id| (id.to_vec(), true)));
    }
    found
}

/// Returns the root of the service whose batches go to `endpoint`. Some services read `/a` as `a`,
/// so this assumes that any service may.
pub(super) fn service_root(endpoint: &str) -> ServiceRoot {
    let path = endpoint_path(endpoint);
    let directory = &path[..directory_len(path)];
    ServiceRoot {
        path: String::from_utf8_lossy(directory).into(),
        takes_slash: true,
    }
}

pub(super) fn endpoint_path(endpoint: &str) -> &[u8] {
    let (_, target) = split_origin(endpoint.as_bytes());
    split_target(target).0
}
