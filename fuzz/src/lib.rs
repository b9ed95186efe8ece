//! What the fuzz targets share: no input may panic, and every answer must be well-formed.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tower::{Layer, ServiceExt};
use tower_http_batch::format::Format;
use tower_http_batch::{BatchLayer, RequestBody};

pub const MIXED: &str = "multipart/mixed; boundary=b";
pub const FORM: &str = "application/x-www-form-urlencoded";

/// Posts `body` to a service that answers each call with `answer`, or else with the call's body.
pub fn post(format: impl Into<Format>, media: &str, body: &[u8], answer: Option<(u16, &[u8])>) {
    let answer = answer.map(|(status, body)| (status, Bytes::copy_from_slice(body)));
    let service = tower::service_fn(move |call: Request<RequestBody<Full<Bytes>>>| {
        let answer = answer.clone();
        async move {
            let (status, body) =
                answer.unwrap_or((200, call.into_body().collect().await?.to_bytes()));
            Ok::<_, Infallible>(
                Response::builder()
                    .status(status)
                    .header("location", "a")
                    .body(Full::new(body))
                    .unwrap(),
            )
        }
    });
    let layer = BatchLayer::empty()
        .endpoint("/", format)
        .max_request_bytes(1 << 20);
    let request = Request::post("/")
        .header("host", "h")
        .header("content-type", media);
    let request = request
        .body(Full::new(Bytes::copy_from_slice(body)))
        .unwrap();
    let (head, body) = futures_executor::block_on(layer.layer(service).oneshot(request))
        .unwrap()
        .into_parts();
    let body = futures_executor::block_on(body.collect())
        .unwrap()
        .to_bytes();
    match head
        .headers
        .get("content-type")
        .map(|media| media.to_str().unwrap())
    {
        None => {}
        Some("application/json") => {
            serde_json::from_slice::<&serde_json::value::RawValue>(&body).unwrap();
        }
        Some(media) if media.starts_with("text/xml") => {
            drop(roxmltree::Document::parse(std::str::from_utf8(&body).unwrap()).unwrap())
        }
        Some(_) => assert!(body.ends_with(b"--\r\n")),
    }
}
