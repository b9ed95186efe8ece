//! Mistakes that the layer catches for a custom format.

use bytes::Bytes;
use http::{Response, StatusCode};
use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};
use tower_http_batch::{BatchLayer, Refusal};

use crate::support::store::Store;
use crate::support::*;

/// Makes its calls with a function. Its response lists the slots and has a stale length.
struct Scripted<F>(F);

fn with_stale_length(status: StatusCode, body: String) -> Response<Bytes> {
    let response = Response::builder()
        .status(status)
        .header("content-length", 1);
    response.body(body.into()).unwrap()
}

impl<F: Fn() -> Vec<Call> + Send + Sync + 'static> CustomFormat for Scripted<F> {
    type State = ();

    fn media_types(&self) -> Vec<Mime> {
        vec![mime::APPLICATION_JSON]
    }

    fn decode(&self, _: Head<'_>, _: Bytes, calls: &mut CallList) -> Result<(), Refusal> {
        self.0()
            .into_iter()
            .try_for_each(|call| calls.push(call).map(drop))
    }

    fn encode(&self, (): (), slots: Vec<Response<Bytes>>) -> Response<Bytes> {
        let slots = slots
            .iter()
            .map(|slot| String::from_utf8_lossy(slot.body()));
        with_stale_length(StatusCode::OK, Vec::from_iter(slots).join(","))
    }

    fn refuse(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        Some(with_stale_length(
            refusal.status(),
            refusal.kind().to_owned(),
        ))
    }
}

async fn run(
    layer: BatchLayer,
    calls: impl Fn() -> Vec<Call> + Send + Sync + 'static,
) -> TestResponse {
    let app = app(layer.endpoint("/own", Scripted(calls)));
    send(&app, post("/own", "application/json", "{}")).await
}

fn mirror(body: &'static str) -> Call {
    Call::new("POST", "/mirror").body(body)
}

#[tokio::test]
async fn a_dot_segment_in_a_deferred_path_is_rejected() {
    for id in ["..", "%2E%2E", ".", "%2e/x"] {
        let calls = move || {
            let delete = move |_: &[_]| Call::new("DELETE", &format!("/users/1/notes/{id}"));
            vec![mirror("parent"), Call::deferred([0], delete)]
        };

        assert_eq!(
            run(BatchLayer::empty(), calls).await.text(),
            "parent,BadReference",
            "{id}"
        );
    }
}

#[tokio::test]
async fn a_stale_length_from_encode_is_corrected() {
    let response = run(BatchLayer::empty(), || vec![mirror("teapot")]).await;

    assert_eq!(response.headers["content-length"], "6");
}

#[tokio::test]
async fn a_stale_length_from_refuse_is_corrected() {
    let response = run(BatchLayer::empty().max_calls(0), || vec![mirror("a")]).await;

    assert_eq!(response.text(), "TooManyCalls");
    assert_eq!(response.headers["content-length"], "12");
}

#[tokio::test]
async fn the_redirect_that_failed_a_group_has_a_type_of_its_own() {
    let calls = || {
        ["/a", "/status/303", "/a"]
            .map(|path| Call::new("GET", path).group("g"))
            .into()
    };

    let response = run(BatchLayer::empty().transactions(Store::default()), calls).await;

    assert_eq!(
        response.text(),
        "FailedDependency,RedirectInGroup,FailedDependency"
    );
}

#[tokio::test]
async fn header_names_count_against_the_request_limit() {
    let calls = || vec![Call::new("GET", "/a").header(&"x".repeat(200), "")];

    let response = run(BatchLayer::empty().max_request_bytes(100), calls).await;

    assert_eq!(response.text(), "BatchTooLarge");
}

#[tokio::test]
async fn a_chunked_body_is_decoded() {
    let calls = || vec![mirror("3\r\ntea\r\n0\r\n\r\n").header("transfer-encoding", "chunked")];

    assert_eq!(run(BatchLayer::empty(), calls).await.text(), "tea");
}

#[tokio::test]
async fn an_endpoint_may_have_captures() {
    let layer = BatchLayer::empty().endpoint("/rpc/{procedures}", Scripted(|| vec![mirror("tea")]));

    let response = send(&app(layer), post("/rpc/a,b", "application/json", "{}")).await;

    assert_eq!(response.text(), "tea");
}
