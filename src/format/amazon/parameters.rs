//! Splits indexed parameters into calls. Values keep their bytes.

use std::collections::{BTreeMap, HashSet};

use http::header::CONTENT_TYPE;

use super::query::has_form;
use super::{Operation, Options, SHARED, own_path};
use crate::body::Payload;
use crate::call::{Draft, Plan};
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::wire::form::{self, Pair};
use crate::wire::{decimal, list, split_once, xml};

/// For each call, and for each kind of shared parameter.
const MAX_PARAMETERS: usize = 1000;

/// A parameter as a call gets it. It stays in the query (0) or the form (1), as it came.
struct Parameter {
    name: Vec<u8>,
    pair: Vec<u8>,
    place: usize,
}

#[derive(Default)]
struct Parameters {
    shared: Vec<Parameter>,
    calls: BTreeMap<usize, Vec<Parameter>>,
}

/// The three parts of `Name.N.Param`.
fn indexed(name: &[u8]) -> Option<[&[u8]; 3]> {
    let (operation, rest) = split_once(name, b'.')?;
    let (index, parameter) = split_once(rest, b'.')?;
    (!index.is_empty() && index.iter().all(u8::is_ascii_digit))
        .then_some([operation, index, parameter])
}

/// `Item.1.Id` is an ordinary parameter, unless `Item` is the request's operation.
pub(super) fn is_batch(key: &str, places: [&[u8]; 2]) -> bool {
    let pairs = places.into_iter().flat_map(form::pairs);
    let Some(named) = pairs.clone().find(|pair| pair.name() == key.as_bytes()) else {
        return false;
    };
    let mut operations = None;
    pairs.map(Pair::name).any(|name| {
        indexed(&name).is_some_and(|[operation, ..]| {
            let all = || {
                list(&named.value())
                    .take(MAX_PARAMETERS)
                    .map(<[u8]>::to_vec)
                    .collect::<HashSet<_>>()
            };
            operations.get_or_insert_with(all).contains(operation)
        })
    })
}

pub(super) fn split(
    key: &str,
    options: Options,
    head: Head<'_>,
    body: &[u8],
    plan: &mut Plan,
) -> Result<Vec<Operation>, Refusal> {
    let pairs = ([head.query(), body].into_iter().enumerate())
        .flat_map(|(place, text)| form::pairs(text).map(move |pair| (place, pair)));
    let mut named = pairs
        .clone()
        .filter(|(_, pair)| pair.name() == key.as_bytes());
    let (Some((key_place, names)), None) = (named.next(), named.next()) else {
        return Err(Refusal::malformed_batch(format!(
            "`{key}` must be given once"
        )));
    };
    let mut operations: Vec<(String, Parameters)> = Vec::new();
    for name in list(&names.value()) {
        options.admit_operations(operations.len() + 1)?;
        let valid = std::str::from_utf8(name)
            .ok()
            .filter(|name| xml::is_name(name) && operations.iter().all(|(other, _)| other != name));
        let bad = || {
            Refusal::malformed_batch(format!(
                "{} in `{key}` is repeated or not a name",
                quote(name)
            ))
        };
        operations.push((valid.ok_or_else(bad)?.to_owned(), Parameters::default()));
    }

    let (mut core, mut shared, mut count) = (Vec::new(), Vec::new(), 0);
    for (place, pair) in pairs.filter(|(_, pair)| pair.name() != key.as_bytes()) {
        let full = pair.name();
        let bad = |fault: &str| Refusal::malformed_batch(format!("{} {fault}", quote(&full)));
        let foreign = || bad(&format!("is not for an operation that `{key}` names"));
        let find = |name: &[u8]| {
            operations
                .iter()
                .position(|(other, _)| other.as_bytes() == name)
        };
        let for_operation = split_once(&full, b'.')
            .and_then(|(name, rest)| Some((name, rest.strip_prefix(b"Shared.")?)));
        let (set, name) = if let Some(name) = full.strip_prefix(b"Shared.") {
            (&mut shared, name)
        } else if let Some((operation, name)) = for_operation {
            let operation = find(operation).ok_or_else(foreign)?;
            (&mut operations[operation].1.shared, name)
        } else if let Some([operation, index, name]) = indexed(&full) {
            if index.starts_with(b"0") {
                return Err(bad("has a bad number: calls are numbered 1, 2, 3"));
            }
            let at = find(operation).ok_or_else(foreign)?;
            let index = decimal(index).filter(|&index| index <= options.calls);
            let calls = &mut operations[at].1.calls;
            let call = calls
                .entry(index.ok_or_else(|| options.too_many_calls(operation))?)
                .or_default();
            count += usize::from(call.is_empty());
            plan.admit(count)?;
            (call, name)
        } else {
            (&mut core, &*full)
        };
        if name.is_empty() || name == key.as_bytes() {
            return Err(bad("is not a parameter that a call can set"));
        }
        if set.len() == MAX_PARAMETERS {
            return Err(bad(&format!(
                "is over the limit of {MAX_PARAMETERS} parameters"
            )));
        }
        let pair = match name.len() == full.len() {
            true => pair.0.to_vec(),
            false => [
                form::encode(name).to_string().as_bytes(),
                &pair.0[pair.split().0.len()..],
            ]
            .concat(),
        };
        set.push(Parameter {
            name: name.to_vec(),
            pair,
            place,
        });
    }

    plan.query = Some(Vec::new());
    let each = operations.into_iter().map(|(name, parameters)| {
        let calls = parameters.calls.len();
        if let Some(gap) = (1..=calls.max(1)).find(|index| !parameters.calls.contains_key(index)) {
            let missing = quote(format!("{name}.{gap}"));
            return Err(Refusal::malformed_batch(format!(
                "{missing} is missing: calls are numbered from 1 without gaps"
            )));
        }
        let pair = format!("{key}={}", form::encode(name.as_bytes())).into_bytes();
        let own_key = [Parameter {
            name: key.into(),
            pair,
            place: key_place,
        }];
        for own in parameters.calls.values() {
            let draft = call(
                head,
                [&own_key, &core, &shared, &parameters.shared, own],
                plan,
            )?;
            plan.push(None, Ok(draft));
        }
        Ok(Operation {
            name,
            calls,
            namespace: String::new(),
        })
    });
    each.collect()
}

/// The plain request. A name in a later set hides that name in the earlier ones.
fn call(head: Head<'_>, sets: [&[Parameter]; 5], plan: &mut Plan) -> Result<Draft, Refusal> {
    let size = sets
        .iter()
        .copied()
        .flatten()
        .map(|parameter| parameter.pair.len() + 1)
        .sum();
    plan.budget.spend(size, SHARED)?;
    let (mut taken, mut kept) = (HashSet::new(), Vec::new());
    for set in sets.into_iter().rev() {
        kept.extend(
            set.iter()
                .rev()
                .filter(|parameter| !taken.contains(&parameter.name)),
        );
        taken.extend(set.iter().map(|parameter| &parameter.name));
    }
    let mut places = [Vec::new(), Vec::new()];
    for parameter in kept.into_iter().rev() {
        form::append(&mut places[parameter.place], &parameter.pair);
    }
    let [query, body] = places;
    let media = head.headers.get(CONTENT_TYPE).filter(|_| has_form(head));
    Ok(Draft {
        method: head.method.clone(),
        target: own_path(head, &query),
        headers: Vec::from_iter(media.map(|media| (CONTENT_TYPE, media.clone()))),
        body: Payload::new(body.into()),
        ..Draft::default()
    })
}
