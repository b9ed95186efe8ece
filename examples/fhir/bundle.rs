//! FHIR's JSON, as far as this server reads and writes it.

use axum::http::{Response, StatusCode, header};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};

pub(crate) const FHIR_JSON: &str = "application/fhir+json";

#[derive(Deserialize)]
pub(crate) struct Bundle {
    #[serde(rename = "type")]
    pub(crate) kind: Kind,
    #[serde(default)]
    pub(crate) entry: Vec<Entry>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Batch,
    Transaction,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Entry {
    pub(crate) full_url: Option<String>,
    pub(crate) request: Request,
    pub(crate) resource: Option<Value>,
}

/// A condition such as `ifNoneExist` is rejected, and not lost.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) url: String,
}

/// Returns each `reference` in `resource` that names an entry of its Bundle.
pub(crate) fn references(resource: &mut Value) -> Vec<&mut String> {
    match resource {
        Value::Array(items) => items.iter_mut().flat_map(references).collect(),
        Value::Object(members) => {
            let mut found = Vec::new();
            for (name, value) in members {
                match value {
                    Value::String(url) => {
                        let is_local = name == "reference" && url.starts_with("urn:uuid:");
                        found.extend(is_local.then_some(url));
                    }
                    value => found.extend(references(value)),
                }
            }
            found
        }
        _ => Vec::new(),
    }
}

pub(crate) fn outcome(diagnostics: &str) -> Value {
    let issue = json!({"severity": "error", "code": "processing", "diagnostics": diagnostics});
    json!({"resourceType": "OperationOutcome", "issue": [issue]})
}

pub(crate) fn response(status: StatusCode, resource: &Value) -> Response<Bytes> {
    let mut response = Response::new(resource.to_string().into());
    *response.status_mut() = status;
    let media = header::HeaderValue::from_static(FHIR_JSON);
    response.headers_mut().insert(header::CONTENT_TYPE, media);
    response
}
