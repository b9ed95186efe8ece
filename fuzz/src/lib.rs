//! What the fuzz targets share: no input may panic, and every response must be well-formed.

use std::convert::Infallible;

use bytes::Bytes;
use futures_executor::block_on;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tower::{Layer, ServiceExt};
use tower_http_batch::format::Format;
use tower_http_batch::{BatchLayer, CallInfo, RequestBody};

pub const MIXED: &str = "multipart/mixed; boundary=b";
pub const FORM: &str = "application/x-www-form-urlencoded";

/// Posts `body` to a service that returns the `answers` in turn, or else each call's own body.
pub fn post(format: impl Into<Format>, media: &str, body: &[u8], answers: Vec<(u16, Bytes)>) {
    let service = tower::service_fn(move |call: Request<RequestBody<Full<Bytes>>>| {
        let index = call.extensions().get().map_or(0, CallInfo::index);
        let answer = answers.iter().cycle().nth(index).cloned();
        async move {
            let own = call.into_body().collect().await?.to_bytes();
            let (status, body) = answer.unwrap_or((200, own));
            let response = Response::builder().status(status).header("location", "a");
            Ok::<_, Infallible>(response.body(Full::new(body)).unwrap())
        }
    });
    let layer = BatchLayer::empty().endpoint("/", format);
    let service = layer.max_request_bytes(1 << 20).layer(service);
    let request = Request::post("/").header("host", "h");
    let request = request.header("content-type", media);
    let request = request.body(Full::new(Bytes::copy_from_slice(body)));
    let (head, body) = block_on(service.oneshot(request.unwrap()))
        .unwrap()
        .into_parts();
    // Without a type, the request was not a batch, and the response is the service's.
    if let Some(media) = head.headers.get("content-type") {
        check(
            media.to_str().unwrap(),
            block_on(body.collect()).unwrap().to_bytes(),
        );
    }
}

fn check(media: &str, body: Bytes) {
    if let Some((_, boundary)) = media.split_once("boundary=") {
        let body = futures_util::stream::iter([Ok::<_, Infallible>(body)]);
        let mut parts = multer::Multipart::new(body, boundary);
        while let Some(part) = block_on(parts.next_field()).unwrap() {
            let media = part.headers()["content-type"].to_str().unwrap().to_owned();
            check(&media, block_on(part.bytes()).unwrap());
        }
    } else if media.starts_with("application/http") {
        assert!(body.starts_with(b"HTTP/1.1 "));
    } else if media == "application/json" {
        serde_json::from_slice::<&serde_json::value::RawValue>(&body).unwrap();
    } else {
        roxmltree::Document::parse(std::str::from_utf8(&body).unwrap()).unwrap();
    }
}
