//! Runs a test's requests through batches of one.

use axum::Router;
use axum::body::Body;
use axum::extract::{OriginalUri, Request};
use axum::response::Response;
use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Uri};
use http_body_util::BodyExt;
use tower_service::Service;

use super::call::{OutgoingCall, reason_against_call};
use super::error::has_error_type;
use super::links::service_root;
use super::request::BatchRequest;
use crate::error::BoxError;
use crate::model::TestRelay;
use crate::wire::head::is_framing;
use crate::wire::isolation::is_isolation;

/// Returns a router that sends each request to `app` as a batch of one, and responds with its slot.
///
/// `app` must have an endpoint at the path of `template`. Each batch takes the template's format
/// and headers. If a test suite gets its router from this function, it shows that the app behaves
/// the same in batches. The [manual](crate::manual::testing) says what differs.
///
/// ```
/// # use axum::{Router, routing::get};
/// # use tower_http_batch::{BatchLayer, RouterExt};
/// use tower_http_batch::client::{BatchRequest, through_batches};
///
/// # #[tokio::main] async fn main() {
/// let app = Router::new().route("/hello", get("Hello")).with_batch(BatchLayer::new());
/// let app = through_batches(app, BatchRequest::multipart("/batch"));
/// axum_test::TestServer::new(app).get("/hello").await.assert_text("Hello");
/// # }
/// ```
///
/// # Panics
///
/// The router panics with the reason if a request cannot be sent in a batch, for example because
/// there is no such endpoint or the format cannot carry the request. This fails the test, whatever
/// it expects.
///
/// A handler's panic is resumed, unless a layer of `app` turns it into a response.
pub fn through_batches(app: Router, mut template: BatchRequest) -> Router {
    template.calls.clear();
    let app = app.with_state(());
    Router::new().fallback(async move |request: Request| {
        let line = format!("{} {}", request.method(), request.uri().path());
        match send(app, template, request).await {
            Ok(response) => response,
            Err(cause) => panic!("{line} did not get through a batch: {cause}"),
        }
    })
}

async fn send(
    mut app: Router,
    mut batch: BatchRequest,
    request: Request,
) -> Result<Response, BoxError> {
    let (mut head, body) = request.into_parts();
    let body = body
        .collect()
        .await
        .map_err(|error| format!("its body failed: {error}"))?;
    if body.trailers().is_some() {
        return Err("a call cannot have trailers".into());
    }
    if let Some(reason) = reason_against_call(&head) {
        return Err(reason.into());
    }
    // The wrapping router has set `OriginalUri` to the request's URI. The app must see the
    // envelope's.
    head.extensions.remove::<OriginalUri>();
    let target = target(&head.uri, &batch);
    let call = OutgoingCall::with_target(
        http::Request::from_parts(head.clone(), body.to_bytes()),
        target,
    );
    if !batch.format.keeps(&call) {
        return Err(
            "this format would change its body or a header, for example because the body has no \
             `Content-Type`. The multipart format carries the most"
                .into(),
        );
    }
    batch.calls.push(call);

    let relay = TestRelay::default();
    head.extensions.insert(relay.clone());
    let Ok(response) = app.call(envelope(head, &batch)?).await;
    if relay.has_resumed_panic() {
        // An outer layer has caught the handler's panic, as it would have without a batch.
        return Ok(response);
    }
    let outer = response.headers().clone();
    let slot = match batch.read(response).await {
        Ok(responses) => responses
            .into_vec()
            .pop()
            .flatten()
            .ok_or("its slot is empty")?,
        Err(error) => match error.refusal() {
            // Middleware outside the layer has rejected the envelope, as it would have rejected the
            // request.
            Some(refusal) if matches!(refusal.status().as_u16(), 401 | 403 | 429) => {
                return Ok(refusal.clone().map(Body::from));
            }
            _ => {
                return Err(
                    format!("{error} (is {} an endpoint for this format?)", batch.uri).into(),
                );
            }
        },
    };
    check_slot(&slot, &relay)?;
    let mut response = slot.map(Body::from);
    add_outer_headers(response.headers_mut(), &outer);
    Ok(response)
}

fn target(uri: &Uri, batch: &BatchRequest) -> String {
    let path = uri.path_and_query().map_or("/", |path| path.as_str());
    let depth = service_root(&batch.uri)
        .path
        .matches('/')
        .count()
        .saturating_sub(1);
    // Graph's dialect reads `/a` from the service root. Every dialect reads `../a` alike.
    if batch.format.is_odata() && depth > 0 {
        return "../".repeat(depth) + path.strip_prefix('/').unwrap_or(path);
    }
    path.to_owned()
}

/// Builds the envelope. It gets the `request`'s headers and extensions, so that outer layers see
/// them, and so that the call gets the headers which the server pins.
fn envelope(request: Parts, batch: &BatchRequest) -> Result<Request, BoxError> {
    let (mut envelope, body) = batch.to_request()?.into_parts();
    let mut uri = request.uri.into_parts();
    uri.path_and_query = envelope.uri.path_and_query().cloned();
    envelope.uri = Uri::from_parts(uri)?;
    envelope.version = request.version;
    envelope.extensions = request.extensions;
    let is_shared =
        |name: &&HeaderName| !(is_of_body(name) || is_isolation(name) || *name == ACCEPT_ENCODING);
    for name in request.headers.keys().filter(is_shared) {
        envelope.headers.remove(name);
        for value in request.headers.get_all(name) {
            envelope.headers.append(name, value.clone());
        }
    }
    Ok(Request::from_parts(envelope, Body::new(body)))
}

/// Fails if the slot is the layer's own error for a call that it could not build or buffer. A test
/// might otherwise pass because it expects that same status from the app.
fn check_slot(response: &http::Response<Bytes>, relay: &TestRelay) -> Result<(), String> {
    let is_too_large =
        response.status() == 507 && has_error_type(response.body(), "AnswersTooLarge");
    if relay.has_unbuilt_call() || is_too_large {
        return Err(String::from_utf8_lossy(response.body()).into_owned());
    }
    Ok(())
}

/// Adds what layers outside have put on the envelope's response, such as a session's cookie.
fn add_outer_headers(response: &mut HeaderMap, outer: &HeaderMap) {
    // The wrapping router sets the length of the body that it sends.
    response.remove(CONTENT_LENGTH);
    let of_format = [
        "odata-version",
        "dataserviceversion",
        "preference-applied",
        "x-accel-buffering",
    ];
    for name in outer
        .keys()
        .filter(|name| !is_of_body(name) && !of_format.contains(&name.as_str()))
    {
        if name == SET_COOKIE || !response.contains_key(name) {
            for value in outer.get_all(name) {
                response.append(name, value.clone());
            }
        }
    }
}

fn is_of_body(name: &HeaderName) -> bool {
    let is_policy = name.as_str().starts_with("content-security-");
    is_framing(name) || (name.as_str().starts_with("content-") && !is_policy)
}
