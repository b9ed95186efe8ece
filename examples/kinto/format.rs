//! Kinto's batch dialect.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{Response, StatusCode, header::CONTENT_TYPE};
use serde::Deserialize;
use serde_json::{Value, json};
use tower_http_batch::Refusal;
use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};

pub(crate) struct Kinto;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    requests: Vec<Request>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    method: String,
    path: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Value>,
}

impl CustomFormat for Kinto {
    /// The calls' paths, which the response repeats.
    type State = Vec<String>;

    fn media_types(&self) -> Vec<Mime> {
        vec![mime::APPLICATION_JSON]
    }

    fn decode(
        &self,
        _: Head<'_>,
        body: Bytes,
        calls: &mut CallList,
    ) -> Result<Vec<String>, Refusal> {
        let batch: Batch = serde_json::from_slice(&body)
            .map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error.to_string()))?;
        calls.root("/v1");
        let mut paths = Vec::new();
        for request in batch.requests {
            let mut call = Call::new(&request.method, &request.path);
            for (name, value) in &request.headers {
                call = call.header(name, value);
            }
            if !request
                .headers
                .keys()
                .any(|name| name.eq_ignore_ascii_case("content-type"))
            {
                call = call.header("content-type", "application/json");
            }
            if let Some(body) = request.body {
                call = call.body(body.to_string());
            }
            calls.push(call)?;
            paths.push(request.path);
        }
        Ok(paths)
    }

    fn encode(&self, paths: Vec<String>, slots: Vec<Response<Bytes>>) -> Response<Bytes> {
        let responses = slots.iter().zip(paths).map(|(slot, path)| {
            // The client needs an object, even for 204.
            let body = match serde_json::from_slice(slot.body()) {
                Ok(Value::Object(body)) => body.into(),
                _ if slot.body().is_empty() => json!({}),
                _ => json!({"message": String::from_utf8_lossy(slot.body())}),
            };
            json!({"status": slot.status().as_u16(), "path": path, "body": body})
        });
        respond(
            StatusCode::OK,
            json!({"responses": Value::from_iter(responses)}),
        )
    }

    fn refuse(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        let error = json!({"code": refusal.status().as_u16(), "error": refusal.kind(), "message": refusal.message()});
        Some(respond(refusal.status(), error))
    }
}

fn respond(status: StatusCode, body: Value) -> Response<Bytes> {
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        http::HeaderValue::from_static("application/json"),
    );
    response
}
