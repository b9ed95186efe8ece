//! The work that the benchmarks share: a small axum app, and batches for it in each format.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::hint::black_box;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, header};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tower::{Layer, Service};
use tower_http_batch::format::{OData, Query, Soap};
use tower_http_batch::{Batch, BatchLayer};

pub(crate) const FORMATS: [&str; 6] = [
    "multipart",
    "json",
    "odata-json",
    "odata-multipart",
    "query",
    "soap",
];

pub(crate) fn router() -> Router {
    let item = async |Path(id): Path<u64>| Json(json!({"id": id, "name": "item"}));
    let xml = |id: &str| format!("<ItemResponse><Item><Id>{id}</Id></Item></ItemResponse>");
    Router::new()
        .route("/item/{id}", get(item).post(item))
        .route(
            "/query",
            post(async move |axum::Form(form): axum::Form<Value>| {
                xml(form["Id"].as_str().unwrap())
            }),
        )
        .route(
            "/soap",
            post(async move |body: String| xml(&body.len().to_string())),
        )
        .with_state(())
}

pub(crate) fn every_format() -> BatchLayer {
    BatchLayer::new()
        .max_calls(10_000)
        .endpoint("/$batch", OData::new())
        .endpoint("/query", Query::alexa().max_calls(10_000))
        .endpoint("/soap", Soap::alexa().max_calls(10_000))
}

pub(crate) fn batched(layer: BatchLayer) -> Batch<Router> {
    layer.layer(router())
}

pub(crate) fn headers() -> HeaderMap {
    HeaderMap::from_iter([
        (header::HOST, HeaderValue::from_static("localhost")),
        (
            header::AUTHORIZATION,
            HeaderValue::from_static("Bearer 0123456789abcdef"),
        ),
        (header::USER_AGENT, HeaderValue::from_static("benchmark")),
    ])
}

#[derive(Clone)]
pub(crate) struct Envelope {
    pub(crate) path: &'static str,
    pub(crate) media: &'static str,
    pub(crate) body: Bytes,
}

impl Envelope {
    pub(crate) fn new(format: &str, calls: usize) -> Self {
        let each = |call: &dyn Fn(usize) -> String, between| {
            (1..=calls).map(call).collect::<Vec<_>>().join(between)
        };
        let parts = || {
            each(
                &|n| {
                    format!(
                        "--batch_boundary\r\nContent-Type: application/http\r\nContent-ID: <item{n}>\r\n\r\nGET /item/{n} HTTP/1.1\r\n\r\n\r\n"
                    )
                },
                "",
            ) + "--batch_boundary--\r\n"
        };
        let (mixed, json) = (
            "multipart/mixed; boundary=batch_boundary",
            "application/json",
        );
        let (path, media, body) = match format {
            "multipart" => ("/batch", mixed, parts()),
            "odata-multipart" => ("/$batch", mixed, parts()),
            "json" => (
                "/batch",
                json,
                format!(
                    "[{}]",
                    each(
                        &|n| format!(r#"{{"method":"GET","relative_url":"/item/{n}"}}"#),
                        ","
                    )
                ),
            ),
            "odata-json" => (
                "/$batch",
                json,
                format!(
                    r#"{{"requests":[{}]}}"#,
                    each(
                        &|n| format!(r#"{{"id":"{n}","method":"GET","url":"/item/{n}"}}"#),
                        ","
                    )
                ),
            ),
            "query" => (
                "/query",
                "application/x-www-form-urlencoded",
                format!("Action=Item&{}", each(&|n| format!("Item.{n}.Id={n}"), "&")),
            ),
            _ => (
                "/soap",
                "text/xml",
                format!(
                    "<Envelope><Body><Item><Shared/>{}</Item></Body></Envelope>",
                    each(&|n| format!("<Request><Id>{n}</Id></Request>"), "")
                ),
            ),
        };
        Self {
            path,
            media,
            body: body.into(),
        }
    }

    pub(crate) fn request(&self) -> Request<Full<Bytes>> {
        let mut request = Request::post(self.path)
            .body(Full::new(self.body.clone()))
            .unwrap();
        *request.headers_mut() = headers();
        request
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(self.media));
        request
    }

    /// Sends the batch over a connection of its own, and returns the length of the response.
    pub(crate) async fn send_to(&self, base: &str, accept: &'static str) -> usize {
        let mut request = self.request();
        *request.uri_mut() = format!("{base}{}", self.path).parse().unwrap();
        request
            .headers_mut()
            .insert(header::ACCEPT, HeaderValue::from_static(accept));
        length_of(client(false).request(request).await.unwrap()).await
    }

    /// Sends the batch, and returns the length of its response.
    pub(crate) async fn send(&self, service: &mut Batch<Router>) -> usize {
        length_of(service.call(self.request()).await.unwrap()).await
    }
}

/// Reads a successful response as it arrives, and keeps none of it.
async fn length_of<B>(response: http::Response<B>) -> usize
where
    B: http_body::Body<Data = Bytes, Error: std::fmt::Debug>,
{
    assert_eq!(response.status(), 200);
    let (mut body, mut length) = (std::pin::pin!(response.into_body()), 0);
    while let Some(frame) = body.frame().await {
        length += frame.unwrap().into_data().unwrap().len();
    }
    length
}

pub(crate) fn paths(calls: usize) -> Vec<String> {
    (1..=calls).map(|n| format!("/item/{n}")).collect()
}

/// The baseline for a batch. It builds each request, calls the router and collects the body.
pub(crate) async fn plain_loop(router: &mut Router, paths: &[String]) -> Vec<Bytes> {
    let (headers, mut bodies) = (headers(), Vec::with_capacity(paths.len()));
    for path in paths {
        let mut request = Request::get(path).body(Body::empty()).unwrap();
        *request.headers_mut() = headers.clone();
        let response = router.call(request).await.unwrap();
        assert_eq!(response.status(), 200);
        bodies.push(response.into_body().collect().await.unwrap().to_bytes());
    }
    bodies
}

/// Returns the median, over about a second of turns, of the time of `a` over that of `b`.
pub(crate) fn ratio<A, B>(
    runtime: &Runtime,
    mut a: impl AsyncFnMut() -> A,
    mut b: impl AsyncFnMut() -> B,
) -> f64 {
    runtime.block_on(async {
        let (mut ratios, began) = (Vec::new(), Instant::now());
        while ratios.len() < 7 || began.elapsed() < Duration::from_millis(700) {
            let start = Instant::now();
            black_box(a().await);
            let middle = Instant::now();
            black_box(b().await);
            ratios.push((middle - start).div_duration_f64(middle.elapsed()));
        }
        median(ratios)
    })
}

pub(crate) fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

/// Serves `app` on loopback in the current runtime, and returns its base URL.
pub(crate) fn serve(app: Router) -> String {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let base = format!("http://{}", socket.local_addr().unwrap());
    let listener = socket.listen(2048).unwrap();
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    base
}

pub(crate) fn serve_on_own_thread(app: Router) -> String {
    let server = runtime();
    let base = server.block_on(async { serve(app) });
    std::thread::spawn(move || server.block_on(std::future::pending::<()>()));
    base
}

pub(crate) fn client<B: http_body::Body<Data: Send> + Send>(
    is_http2: bool,
) -> Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new())
        .http2_only(is_http2)
        .build(connector)
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Returns the program's arguments, without the one that cargo adds.
pub(crate) fn arguments() -> impl Iterator<Item = String> {
    std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
}

/// A named part of a benchmark.
pub(crate) type Section = (&'static str, fn(&Runtime));

/// Runs the section that the first argument names, or else all.
pub(crate) fn run(sections: &[Section]) {
    let wanted = arguments().next();
    let names: Vec<_> = sections.iter().map(|(name, _)| *name).collect();
    if let Some(wanted) = &wanted {
        assert!(
            names.contains(&wanted.as_str()),
            "the sections are {names:?}"
        );
    }
    for (name, section) in sections {
        if wanted.as_ref().is_none_or(|wanted| wanted == name) {
            println!("\n# {name}");
            section(&runtime());
        }
    }
}
