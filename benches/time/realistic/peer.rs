//! The OData batch handler that a user would write without this crate. Bodies stay raw JSON,
//! because building a tree of each would make it slower.

use std::collections::BTreeMap;

use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use futures_util::future::join_all;
use http::{HeaderMap, HeaderName, Request, header};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tower::ServiceExt;

#[derive(Deserialize)]
struct Batch {
    requests: Vec<Call>,
}

#[derive(Deserialize)]
struct Call {
    id: String,
    method: String,
    url: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
}

#[derive(Serialize)]
struct Answers {
    responses: Vec<Answer>,
}

#[derive(Serialize)]
struct Answer {
    id: String,
    status: u16,
    headers: BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
}

pub(crate) fn with_handler(app: Router) -> Router {
    app.clone().route("/$batch", post(batch).with_state(app))
}

async fn batch(
    State(app): State<Router>,
    mut headers: HeaderMap,
    Json(batch): Json<Batch>,
) -> Json<Answers> {
    headers.remove(header::CONTENT_TYPE);
    headers.remove(header::CONTENT_LENGTH);
    let calls = batch
        .requests
        .into_iter()
        .map(|call| serve(app.clone(), headers.clone(), call));
    Json(Answers {
        responses: join_all(calls).await,
    })
}

async fn serve(app: Router, mut headers: HeaderMap, call: Call) -> Answer {
    for (name, value) in call.headers {
        headers.insert(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
    }
    let body = call.body.map_or_else(Body::empty, |body| {
        String::from(Box::<str>::from(body)).into()
    });
    let mut request = Request::builder()
        .method(&*call.method)
        .uri(call.url)
        .body(body)
        .unwrap();
    *request.headers_mut() = headers;
    let (head, body) = app.oneshot(request).await.unwrap().into_parts();
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
    Answer {
        id: call.id,
        status: head.status.as_u16(),
        headers: headers.collect(),
        body: serde_json::from_slice(&to_bytes(body, usize::MAX).await.unwrap()).ok(),
    }
}
