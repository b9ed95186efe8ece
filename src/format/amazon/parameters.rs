//! Splits indexed parameters into calls. Values keep their bytes.

use std::collections::HashSet;

use http::Method;
use http::header::CONTENT_TYPE;

use super::merge::Operation;
use super::options::{Options, SHARED, own_path};
use super::sorted::{MAX_PARAMETERS, Parameter, Place, Sorted, indexed};
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::model::{Draft, ExpansionBudget, Plan};
use crate::runtime::YieldCounter;
use crate::wire::form::{self, Pair};
use crate::wire::list;
use crate::wire::media::FORM;

/// The cost of handling one parameter, in the unit of `YieldCounter`.
const PARAMETER_COST: usize = 128;

pub(super) fn has_form(head: Head<'_>) -> bool {
    head.method == Method::POST && head.media_type().is(FORM)
}

/// Returns whether a request has indexed parameters for its own operation. `Item.1.Id` is an
/// ordinary parameter, unless `Item` is the request's operation.
pub(super) fn is_batch(key: &str, query: &[u8], body: &[u8]) -> bool {
    let Some((_, named)) = find_key(key, query, body) else {
        return false;
    };
    let names = named.value();
    let operations: HashSet<_> = list(&names).take(MAX_PARAMETERS).collect();
    let is_call = |pair: Pair<'_>| {
        indexed(&pair.name()).is_some_and(|name| operations.contains(name.operation))
    };
    let pairs = form::pairs(query).chain(form::pairs(body));
    pairs
        .filter(|pair| pair.0.len() >= "A.1.".len())
        .any(is_call)
}

/// Returns the parameter that names the operations.
fn find_key<'a>(key: &str, query: &'a [u8], body: &'a [u8]) -> Option<(Place, Pair<'a>)> {
    let is_key = |pair: &Pair<'_>| pair.0.len() >= key.len() && pair.name() == key.as_bytes();
    let find = |place, text| Some((place, form::pairs(text).find(is_key)?));
    find(Place::Query, query).or_else(|| find(Place::Form, body))
}

pub(super) async fn split(
    key: &str,
    options: Options,
    head: Head<'_>,
    body: &[u8],
    plan: &mut Plan,
) -> Result<Vec<Operation>, Refusal> {
    let not_once = || Refusal::malformed_batch(format!("`{key}` must be given once"));
    let (key_place, names) = find_key(key, head.query(), body).ok_or_else(not_once)?;
    let (mut sorted, mut yield_counter) = (
        Sorted::new(key, options, &names.value())?,
        YieldCounter::default(),
    );
    for (place, text) in [(Place::Query, head.query()), (Place::Form, body)] {
        for pair in form::pairs(text) {
            let name = pair.name();
            if name != key.as_bytes() {
                sorted.add(place, pair, &name)?;
                plan.calls.check_count(sorted.calls)?;
            } else if !std::ptr::eq(pair.0, names.0) {
                return Err(not_once());
            }
            yield_counter.spend(PARAMETER_COST + pair.0.len()).await;
        }
    }

    plan.targets.query = Some(Vec::new());
    let mut operations = Vec::new();
    for operation in sorted.operations {
        let (name, calls) = (operation.name, operation.calls.len());
        if let Some(gap) = (1..=calls.max(1)).find(|index| !operation.calls.contains_key(index)) {
            let missing = quote(format!("{name}.{gap}"));
            let message = format!("{missing} is missing: calls are numbered from 1 without gaps");
            return Err(Refusal::malformed_batch(message));
        }
        let own_key = format!("{key}={}", form::encode(name.as_bytes()));
        let own_key = [Parameter {
            place: key_place,
            pair: Pair(own_key.as_bytes()),
        }];
        for own in operation.calls.into_values() {
            let sets = [
                &own_key[..],
                &sorted.core,
                &sorted.shared,
                &operation.shared,
                &own,
            ];
            plan.calls.push(None, Ok(call(head, sets, &plan.budget)?));
            yield_counter
                .spend(PARAMETER_COST * sets.map(<[_]>::len).iter().sum::<usize>())
                .await;
        }
        operations.push(Operation {
            name,
            calls,
            namespace: String::new(),
        });
    }
    Ok(operations)
}

/// Builds one call. A name in a later set of parameters overrides that name in the earlier sets.
fn call(
    head: Head<'_>,
    sets: [&[Parameter<'_>]; 5],
    budget: &ExpansionBudget,
) -> Result<Draft, Refusal> {
    // Parameters that the call overrides are not copied, but looking at them is work too.
    let all = sets.iter().copied().flatten();
    budget.spend(
        all.map(|parameter| parameter.pair.0.len() + 1).sum(),
        SHARED,
    )?;
    let (mut taken, mut kept) = (HashSet::new(), Vec::new());
    for set in sets.into_iter().rev() {
        kept.extend(
            set.iter()
                .rev()
                .filter(|parameter| !taken.contains(&parameter.pair.name())),
        );
        taken.extend(set.iter().map(|parameter| parameter.pair.name()));
    }
    let (mut query, mut body) = (Vec::new(), Vec::new());
    for parameter in kept.into_iter().rev() {
        match parameter.place {
            Place::Query => form::append(&mut query, parameter.pair.0),
            Place::Form => form::append(&mut body, parameter.pair.0),
        }
    }
    body.shrink_to_fit();
    let media = if has_form(head) {
        head.headers.get(CONTENT_TYPE)
    } else {
        None
    };
    Ok(Draft {
        method: head.method.clone(),
        target: own_path(head, &query),
        headers: Vec::from_iter(media.map(|media| (CONTENT_TYPE, media.clone()))),
        body: Payload::new(body.into()),
        ..Draft::default()
    })
}
