//! Bundles as batches.

use std::collections::HashMap;

use axum::http::{Response, StatusCode, header::LOCATION};
use bytes::Bytes;
use serde_json::{Value, json};
use tower_http_batch::Refusal;
use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};

use crate::bundle::{Bundle, Entry, FHIR_JSON, Kind, outcome, references, response};

pub(crate) struct Bundles;

pub(crate) struct Decoded {
    kind: Kind,
    /// Each call's index among the Bundle's entries.
    places: Vec<usize>,
}

impl CustomFormat for Bundles {
    type State = Decoded;

    fn media_types(&self) -> Vec<Mime> {
        FHIR_JSON
            .parse()
            .into_iter()
            .chain([mime::APPLICATION_JSON])
            .collect()
    }

    fn decode(&self, _: Head<'_>, body: Bytes, calls: &mut CallList) -> Result<Decoded, Refusal> {
        let Bundle { kind, entry } = serde_json::from_slice(&body).map_err(bad)?;
        let mut entries = Vec::from_iter(entry.into_iter().enumerate());
        calls.root("/fhir");
        if kind == Kind::Transaction {
            calls.atomic();
            entries.sort_by_key(|(_, entry)| stage(&entry.request.method));
        }
        let (places, entries): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        let mut by_url = HashMap::new();
        for (index, url) in entries
            .iter()
            .enumerate()
            .filter_map(|(index, entry)| Some((index, entry.full_url.clone()?)))
        {
            if by_url.insert(url, index).is_some() {
                return Err(bad("two entries have the same `fullUrl`"));
            }
        }
        for entry in entries {
            calls.push(linked(entry, &by_url))?;
        }
        Ok(Decoded { kind, places })
    }

    fn encode(
        &self,
        Decoded { kind, places }: Decoded,
        slots: Vec<Response<Bytes>>,
    ) -> Response<Bytes> {
        let mut slots = Vec::from_iter(places.into_iter().zip(slots));
        slots.sort_by_key(|(place, _)| *place);
        let failures = slots.iter().filter(|(_, slot)| !slot.status().is_success());
        let cause = failures.min_by_key(|(_, slot)| is_only_affected(slot));
        if let Some((place, slot)) = cause.filter(|_| kind == Kind::Transaction) {
            let mut outcome = outcome_of(slot);
            outcome["issue"][0]["expression"] = json!([format!("Bundle.entry[{place}]")]);
            return response(slot.status(), &outcome);
        }
        let kind = match kind {
            Kind::Batch => "batch-response",
            Kind::Transaction => "transaction-response",
        };
        let entries = Value::from_iter(slots.iter().map(|(_, slot)| entry_of(slot)));
        response(
            StatusCode::OK,
            &json!({"resourceType": "Bundle", "type": kind, "entry": entries}),
        )
    }

    fn refuse(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        Some(response(refusal.status(), &outcome(refusal.message())))
    }

    fn name(&self) -> &'static str {
        "fhir"
    }
}

/// Returns whether the call was undone, or did not run, because another call has failed.
fn is_only_affected(slot: &Response<Bytes>) -> bool {
    let refusal = slot.extensions().get::<Refusal>();
    refusal.is_some_and(|refusal| refusal.kind() == "FailedDependency")
}

/// Returns the order in which FHIR runs a transaction's entries.
fn stage(method: &str) -> u8 {
    match method {
        "DELETE" => 0,
        "POST" => 1,
        "PUT" | "PATCH" => 2,
        _ => 3,
    }
}

/// Returns the call for `entry`. If it refers to other entries, it is made once they have their
/// ids.
fn linked(mut entry: Entry, by_url: &HashMap<String, usize>) -> Call {
    let mut parents = Vec::new();
    for url in entry.resource.iter_mut().flat_map(references) {
        match by_url.get(url) {
            Some(&parent) => parents.push(parent),
            None => return Call::refused(bad(format!("no entry has the `fullUrl` {url}"))),
        }
    }
    if parents.is_empty() {
        return call(entry);
    }
    Call::deferred(parents, move |answers| {
        for (url, answer) in entry.resource.iter_mut().flat_map(references).zip(answers) {
            match location(answer) {
                Some(location) => *url = location.to_owned(),
                None => return Call::refused(bad(format!("{url} has not stored a resource"))),
            }
        }
        call(entry)
    })
}

fn call(
    Entry {
        request, resource, ..
    }: Entry,
) -> Call {
    let call = Call::new(&request.method, &request.url);
    match resource {
        Some(resource) => call
            .header("content-type", FHIR_JSON)
            .body(resource.to_string()),
        None => call,
    }
}

/// Returns a location such as `Patient/1`.
fn location(answer: &Response<Bytes>) -> Option<&str> {
    answer
        .headers()
        .get(LOCATION)?
        .to_str()
        .ok()?
        .strip_prefix("/fhir/")
}

fn entry_of(slot: &Response<Bytes>) -> Value {
    let mut entry = json!({"response": {"status": slot.status().to_string()}});
    if let Some(location) = location(slot) {
        entry["response"]["location"] = location.into();
    }
    if !slot.status().is_success() {
        entry["response"]["outcome"] = outcome_of(slot);
    } else if let Ok(resource) = serde_json::from_slice(slot.body()) {
        entry["resource"] = resource;
    }
    entry
}

/// The router's own errors, such as its 404, are not in FHIR's shape.
fn outcome_of(slot: &Response<Bytes>) -> Value {
    let own = serde_json::from_slice::<Value>(slot.body()).ok();
    let own = own.filter(|own| own["issue"][0].is_object());
    own.unwrap_or_else(|| {
        outcome(&format!(
            "{} {}",
            slot.status(),
            String::from_utf8_lossy(slot.body())
        ))
    })
}

fn bad(cause: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, cause.to_string())
}
