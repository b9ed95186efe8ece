//! Splits indexed parameters into calls. Values keep their bytes.

use std::collections::{BTreeMap, HashSet};

use http::Method;
use http::header::CONTENT_TYPE;

use super::operation::{Operation, SHARED, own_path};
use super::options::Options;
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::model::{Draft, Plan};
use crate::wire::form::{self, Pair};
use crate::wire::media::FORM;
use crate::wire::{decimal, list, split_once, xml};

/// For each call, and for each kind of shared parameter.
const MAX_PARAMETERS: usize = 1000;

/// A parameter as a call gets it. It stays in the query (0) or the form (1), as it came.
struct Parameter {
    name: Vec<u8>,
    pair: Vec<u8>,
    place: usize,
}

/// The parameters of a batch, by whom they are for.
#[derive(Default)]
struct Sorted {
    core: Vec<Parameter>,
    shared: Vec<Parameter>,
    operations: Vec<OfOperation>,
    calls: usize,
}

#[derive(Default)]
struct OfOperation {
    name: String,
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
    let names = named.value();
    let operations: HashSet<_> = list(&names).take(MAX_PARAMETERS).collect();
    let is_call = |name: &[u8]| indexed(name).is_some_and(|[of, ..]| operations.contains(of));
    pairs.map(Pair::name).any(|name| is_call(&name))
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
    let is_key = |(_, pair): &(usize, Pair<'_>)| pair.name() == key.as_bytes();
    let not_once = || Refusal::malformed_batch(format!("`{key}` must be given once"));
    let (key_place, names) = pairs.clone().find(is_key).ok_or_else(not_once)?;
    let mut sorted = Sorted::new(key, options, &names.value())?;
    let mut keys = 0;
    for (place, pair) in pairs {
        if is_key(&(place, pair)) {
            keys += 1;
            continue;
        }
        sorted.add(key, options, place, pair)?;
        plan.calls.admit(sorted.calls)?;
    }
    if keys > 1 {
        return Err(not_once());
    }

    plan.targets.query = Some(Vec::new());
    let each = sorted.operations.into_iter().map(|operation| {
        let (name, calls) = (operation.name, operation.calls.len());
        if let Some(gap) = (1..=calls.max(1)).find(|index| !operation.calls.contains_key(index)) {
            let missing = quote(format!("{name}.{gap}"));
            let message = format!("{missing} is missing: calls are numbered from 1 without gaps");
            return Err(Refusal::malformed_batch(message));
        }
        let own_key = [Parameter {
            name: key.into(),
            pair: format!("{key}={}", form::encode(name.as_bytes())).into_bytes(),
            place: key_place,
        }];
        for own in operation.calls.values() {
            let sets = [
                &own_key[..],
                &sorted.core,
                &sorted.shared,
                &operation.shared,
                own,
            ];
            let draft = call(head, sets, plan)?;
            plan.calls.push(None, Ok(draft));
        }
        Ok(Operation {
            name,
            calls,
            namespace: String::new(),
        })
    });
    each.collect()
}

impl Sorted {
    /// Starts with no parameters for each operation in the list `names`.
    fn new(key: &str, options: Options, names: &[u8]) -> Result<Self, Refusal> {
        let mut sorted = Self::default();
        for name in list(names) {
            options.admit_operations(sorted.operations.len() + 1)?;
            let text = std::str::from_utf8(name).unwrap_or_default();
            if !xml::is_name(text) || sorted.find(name).is_some() {
                let message = format!("{} in `{key}` is repeated or not a name", quote(name));
                return Err(Refusal::malformed_batch(message));
            }
            sorted.operations.push(OfOperation {
                name: text.to_owned(),
                ..OfOperation::default()
            });
        }
        Ok(sorted)
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        (self.operations.iter()).position(|operation| operation.name.as_bytes() == name)
    }

    fn add(
        &mut self,
        key: &str,
        options: Options,
        place: usize,
        pair: Pair<'_>,
    ) -> Result<(), Refusal> {
        let full = pair.name();
        let bad = |fault: &str| Refusal::malformed_batch(format!("{} {fault}", quote(&full)));
        let foreign = || bad(&format!("is not for an operation that `{key}` names"));
        let for_operation = split_once(&full, b'.')
            .and_then(|(name, rest)| Some((name, rest.strip_prefix(b"Shared.")?)));
        let (set, name) = if let Some(name) = full.strip_prefix(b"Shared.") {
            (&mut self.shared, name)
        } else if let Some((operation, name)) = for_operation {
            let at = self.find(operation).ok_or_else(foreign)?;
            (&mut self.operations[at].shared, name)
        } else if let Some([operation, index, name]) = indexed(&full) {
            if index.starts_with(b"0") {
                return Err(bad("has a bad number: calls are numbered 1, 2, 3"));
            }
            let at = self.find(operation).ok_or_else(foreign)?;
            let index = decimal(index).filter(|&index| index <= options.calls);
            let index = index.ok_or_else(|| options.too_many_calls(operation))?;
            let call = self.operations[at].calls.entry(index).or_default();
            self.calls += usize::from(call.is_empty());
            (call, name)
        } else {
            (&mut self.core, &*full)
        };
        if name.is_empty() || name == key.as_bytes() {
            return Err(bad("is not a parameter that a call can set"));
        }
        if set.len() == MAX_PARAMETERS {
            let fault = format!("is over the limit of {MAX_PARAMETERS} parameters");
            return Err(bad(&fault));
        }
        let pair = if name.len() == full.len() {
            pair.0.to_vec()
        } else {
            let value = &pair.0[pair.split().0.len()..];
            [form::encode(name).to_string().as_bytes(), value].concat()
        };
        let name = name.to_vec();
        set.push(Parameter { name, pair, place });
        Ok(())
    }
}

/// The plain request. A name in a later set hides that name in the earlier ones.
fn call(head: Head<'_>, sets: [&[Parameter]; 5], plan: &mut Plan) -> Result<Draft, Refusal> {
    let all = sets.iter().copied().flatten();
    let size = all.map(|parameter| parameter.pair.len() + 1).sum();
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

pub(super) fn has_form(head: Head<'_>) -> bool {
    head.method == Method::POST && head.media_type().is(FORM)
}
