//! Calls such as apps really get, sent directly and as a batch in each format.

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{HeaderMap, HeaderValue, Method, Request, header};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tower::Service;

use crate::work;

const POSTED: &str = r#"{"name":"blue teapot","price":1299,"n":1}"#;
const OWN_HEADERS: [(&str, &str); 2] = [("content-type", "application/json"), ("if-match", "v1")];
const BROWSER_HEADERS: [(&str, &str); 11] = [
    ("accept", "*/*"),
    ("accept-language", "en-GB,en;q=0.9"),
    (
        "cookie",
        "session=0123456789abcdef0123456789abcdef; theme=dark",
    ),
    ("origin", "http://localhost"),
    ("referer", "http://localhost/items"),
    ("sec-ch-ua", "\"Chromium\";v=\"140\""),
    ("sec-ch-ua-mobile", "?0"),
    ("sec-ch-ua-platform", "\"Linux\""),
    ("sec-fetch-dest", "empty"),
    ("sec-fetch-mode", "cors"),
    ("sec-fetch-site", "same-origin"),
];

pub(crate) fn router() -> Router {
    let item = |id: u64| Json(json!({"id": id, "name": "item"}));
    let row = |n| json!({"id": 1000 + n, "name": "A blue teapot, large", "price": 12.99, "tags": ["kitchen", "sale"], "stocked": true});
    let page = Bytes::from(Value::from_iter((0..27).map(row)).to_string());
    Router::new()
        .route("/item/{id}", get(async move |Path(id)| item(id)))
        .route(
            "/new/{id}",
            post(async move |Path(id), _: Json<Value>| item(id)),
        )
        .route(
            "/page/{id}",
            get(async move |_: Path<u64>| {
                (
                    [(
                        header::CONTENT_TYPE,
                        HeaderValue::from_static("application/json"),
                    )],
                    page,
                )
            }),
        )
        .route(
            "/wait/{id}",
            get(async move |Path(id)| {
                tokio::task::yield_now().await;
                item(id)
            }),
        )
        .with_state(())
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Get,
    /// With two headers and 40 bytes of JSON.
    Post,
    /// The response is 2.5 KB of ready-made JSON.
    Page,
    /// The handler yields once, and there are 14 headers of a browser's.
    Wait,
}

#[derive(Clone, Copy)]
pub(crate) enum Format {
    Multipart,
    Json,
    OData,
}

pub(crate) struct Load {
    kind: Kind,
    paths: Vec<String>,
    headers: HeaderMap,
    envelope: Request<Bytes>,
}

impl Load {
    pub(crate) fn new(format: Format, kind: Kind, calls: usize) -> Self {
        let route = ["item", "new", "page", "wait"][kind as usize];
        let paths = Vec::from_iter((1..=calls).map(|n| format!("/{route}/{n}")));
        let mut headers = work::headers();
        if kind == Kind::Wait {
            for (name, value) in BROWSER_HEADERS {
                headers.insert(name, HeaderValue::from_static(value));
            }
        }
        let written = paths
            .iter()
            .enumerate()
            .map(|(id, path)| write(format, kind, id, path));
        let written = Vec::from_iter(written);
        let (uri, media, body) = match format {
            Format::Multipart => (
                "/batch",
                "multipart/mixed; boundary=batch_boundary",
                written.concat() + "--batch_boundary--\r\n",
            ),
            Format::Json => (
                "/batch",
                "application/json",
                format!("[{}]", written.join(",")),
            ),
            Format::OData => (
                "/$batch",
                "application/json",
                format!(r#"{{"requests":[{}]}}"#, written.join(",")),
            ),
        };
        let mut envelope = Request::post(uri).body(body.into()).unwrap();
        *envelope.headers_mut() = headers.clone();
        envelope
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(media));
        Self {
            kind,
            paths,
            headers,
            envelope,
        }
    }

    /// Sends the batch, and returns the frames of its response.
    pub(crate) async fn batched(&self, app: &mut Router) -> Vec<Bytes> {
        let response = app
            .call(self.envelope.clone().map(Body::from))
            .await
            .unwrap();
        assert_eq!(response.status(), 200);
        let frames = response.into_body().into_data_stream();
        frames.map(Result::unwrap).collect().await
    }

    /// Builds each request, calls the router and collects the body.
    pub(crate) async fn direct(&self, app: &mut Router) -> Vec<Bytes> {
        let calls = self.paths.iter().map(|path| {
            let response = app.call(self.request(path));
            async {
                let response = response.await.unwrap();
                assert_eq!(response.status(), 200);
                response.into_body().collect().await.unwrap().to_bytes()
            }
        });
        if self.kind == Kind::Wait {
            return FuturesUnordered::from_iter(calls).collect().await;
        }
        let mut bodies = Vec::with_capacity(self.paths.len());
        for call in calls {
            bodies.push(call.await);
        }
        bodies
    }

    fn request(&self, path: &str) -> Request<Body> {
        let mut request = Request::get(path).body(Body::empty()).unwrap();
        *request.headers_mut() = self.headers.clone();
        if self.kind == Kind::Post {
            *request.method_mut() = Method::POST;
            *request.body_mut() = POSTED.into();
            for (name, value) in OWN_HEADERS {
                request
                    .headers_mut()
                    .insert(name, HeaderValue::from_static(value));
            }
        }
        request
    }
}

fn write(format: Format, kind: Kind, id: usize, path: &str) -> String {
    let is_post = kind == Kind::Post;
    let method = if is_post { "POST" } else { "GET" };
    let own = &OWN_HEADERS[..if is_post { 2 } else { 0 }];
    let members = Vec::from_iter(
        own.iter()
            .map(|(name, value)| format!(r#""{name}":"{value}""#)),
    );
    let more = if is_post {
        format!(r#","headers":{{{}}},"body":{POSTED}"#, members.join(","))
    } else {
        String::new()
    };
    match format {
        Format::Multipart => {
            let headers = String::from_iter(
                own.iter()
                    .map(|(name, value)| format!("{name}: {value}\r\n")),
            );
            let body = if is_post { POSTED } else { "" };
            format!(
                "--batch_boundary\r\nContent-Type: application/http\r\nContent-ID: <item{id}>\r\n\r\n\
                 {method} {path} HTTP/1.1\r\n{headers}\r\n{body}\r\n"
            )
        }
        Format::Json => format!(r#"{{"method":"{method}","relative_url":"{path}"{more}}}"#),
        Format::OData => format!(r#"{{"id":"{id}","method":"{method}","url":"{path}"{more}}}"#),
    }
}
