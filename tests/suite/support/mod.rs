//! An app that echoes what it was sent, and response parsers that share no code with the crate.

pub(crate) mod formats;
#[cfg(all(feature = "client", feature = "odata"))]
pub(crate) mod gather;
pub(crate) mod heavy;
#[path = "../../../examples/recommended/mod.rs"]
pub(crate) mod recommended;
#[cfg(all(feature = "amazon", feature = "odata"))]
pub(crate) mod shapes;
pub(crate) mod sockets;
pub(crate) mod store;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use allocation_counter::AllocationInfo;
use axum::body::Body;
use axum::extract::{Path, Request};
use axum::routing::any;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower::ServiceExt;
use tower_http_batch::{BatchLayer, RouterExt};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIXED: &str = "multipart/mixed; boundary=b";
pub(crate) const FORM: &str = "application/x-www-form-urlencoded";

pub(crate) async fn echo(request: Request) -> Json<Value> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let values = |name| {
        let values = head.headers.get_all(name).iter();
        values
            .map(|v| String::from_utf8_lossy(v.as_bytes()))
            .collect::<Vec<_>>()
            .join("|")
    };
    let headers: serde_json::Map<_, _> = head
        .headers
        .keys()
        .map(|n| (n.to_string(), values(n).into()))
        .collect();
    Json(json!({
        "method": head.method.as_str(), "uri": head.uri.to_string(), "headers": headers,
        "version": format!("{:?}", head.version), "body": String::from_utf8_lossy(&body),
    }))
}

/// Returns the routes `/status/{code}`, `/mirror` (responds with the request's body),
/// `/sleep/{seconds}` and `/panic`. Any other request is echoed as JSON.
pub(crate) fn routes() -> Router {
    Router::new()
        .route(
            "/status/{code}",
            any(async |Path(code): Path<u16>| StatusCode::from_u16(code).unwrap()),
        )
        .route(
            "/mirror",
            any(async |request: Request| {
                let (head, body) = request.into_parts();
                let media = head.headers.get("content-type").cloned();
                (
                    HeaderMap::from_iter(media.map(|media| (http::header::CONTENT_TYPE, media))),
                    body,
                )
            }),
        )
        .route(
            "/sleep/{seconds}",
            any(async |Path(seconds): Path<u64>| tokio::time::sleep(secs(seconds)).await),
        )
        .route("/panic", any(async || -> () { panic!("secret") }))
        .fallback(echo)
}

pub(crate) fn millis(millis: u64) -> std::time::Duration {
    std::time::Duration::from_millis(millis)
}

pub(crate) fn secs(seconds: u64) -> std::time::Duration {
    std::time::Duration::from_secs(seconds)
}

pub(crate) fn app(layer: BatchLayer) -> Router {
    routes().with_batch(layer)
}

#[derive(Clone, Default)]
pub(crate) struct Counter(Arc<AtomicUsize>);

impl Counter {
    pub(crate) fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Returns the app, and how many calls have reached it.
pub(crate) fn counted(layer: BatchLayer) -> (Router, Counter) {
    let counter = Counter::default();
    let calls = counter.clone();
    let count = tower::util::MapRequestLayer::new(move |request: Request| {
        calls.add();
        request
    });
    (routes().layer(count).with_batch(layer), counter)
}

pub(crate) fn post(uri: &str, media: &str, body: impl Into<Body>) -> Request {
    let request = http::Request::post(uri)
        .header("host", "api.test")
        .header("content-type", media);
    request.body(body.into()).unwrap()
}

pub(crate) async fn listen() -> (TcpListener, std::net::SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Returns a request with no body.
pub(crate) fn alone(method: &str, uri: &str) -> Request {
    let request = http::Request::builder().method(method).uri(uri);
    request
        .header("host", "api.test")
        .body(Body::empty())
        .unwrap()
}

/// Returns `layer` in each way that it can run calls, with the name of that way.
pub(crate) fn modes(layer: BatchLayer) -> [(&'static str, BatchLayer); 3] {
    [
        ("buffered", layer.clone()),
        ("spawned", layer.clone().spawn_calls()),
        ("streamed", layer.stream_answers(1000)),
    ]
}

pub(crate) fn with(mut request: Request, headers: &[(&'static str, &str)]) -> Request {
    for (name, value) in headers {
        request.headers_mut().append(*name, value.parse().unwrap());
    }
    request
}

pub(crate) fn multipart_body<T: AsRef<str>>(calls: impl IntoIterator<Item = T>) -> String {
    let part = |call: T| {
        format!(
            "--b\r\nContent-Type: application/http\r\n\r\n{}\r\n",
            call.as_ref()
        )
    };
    calls.into_iter().map(part).collect::<String>() + "--b--\r\n"
}

/// Returns the body of a batch of one change set, whose ids count from 1.
#[cfg(feature = "odata")]
pub(crate) fn change_set(calls: &[&str]) -> String {
    let part = |(id, call)| format!("--c\r\nContent-ID: {id}\r\n\r\n{call}\r\n");
    let parts: String = (1..).zip(calls).map(part).collect();
    format!("--b\r\nContent-Type: multipart/mixed; boundary=c\r\n\r\n{parts}--c--\r\n--b--\r\n")
}

pub(crate) fn batch<T: AsRef<str>>(uri: &str, calls: impl IntoIterator<Item = T>) -> Request {
    post(uri, MIXED, multipart_body(calls))
}

pub(crate) const ANY_ORDER: &str = "multipart/mixed; order=any, */*";

/// Returns a batch of GET calls, each of which has its index as its id.
pub(crate) fn batch_with_ids<'a>(paths: impl IntoIterator<Item = &'a str>) -> Request {
    let part = |(id, path)| format!("--b\r\nContent-ID: {id}\r\n\r\nGET {path}\r\n");
    let parts: String = paths.into_iter().enumerate().map(part).collect();
    post("/batch", MIXED, parts + "--b--\r\n")
}

/// Returns a batch of GET calls that asks for its slots in any order.
pub(crate) fn in_any_order<'a>(paths: impl IntoIterator<Item = &'a str>) -> Request {
    with(batch_with_ids(paths), &[("accept", ANY_ORDER)])
}

/// Sends GET calls, for tests that are not about wire bytes.
pub(crate) async fn gets<S, B>(
    service: S,
    paths: impl IntoIterator<Item: AsRef<str>>,
) -> Vec<TestResponse>
where
    S: tower::Service<Request, Response = Response<B>, Error: std::fmt::Debug>,
    B: http_body::Body<Error: std::fmt::Debug>,
{
    let calls = paths
        .into_iter()
        .map(|path| format!("GET {}", path.as_ref()));
    read(service.oneshot(batch("/batch", calls)).await.unwrap())
        .await
        .parts()
}

pub(crate) fn statuses(responses: Vec<TestResponse>) -> Vec<u16> {
    responses.iter().map(|response| response.status).collect()
}

pub(crate) fn json_batch(calls: Value) -> Request {
    post("/batch", "application/json", calls.to_string())
}

#[derive(Debug)]
pub(crate) struct TestResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub id: Option<String>,
}

pub(crate) async fn send(app: &Router, request: Request) -> TestResponse {
    read(app.clone().oneshot(request).await.unwrap()).await
}

pub(crate) async fn read<B: http_body::Body<Error: std::fmt::Debug>>(
    response: Response<B>,
) -> TestResponse {
    let (head, body) = response.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    TestResponse {
        status: head.status.as_u16(),
        headers: head.headers,
        body,
        id: None,
    }
}

impl TestResponse {
    pub(crate) fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    #[track_caller]
    pub(crate) fn assert_rejected(&self, status: u16, cause: &str) {
        assert!(
            self.status == status && self.text().contains(cause),
            "no {status} for {cause}: {} {:.500}",
            self.status,
            self.text(),
        );
    }

    /// Returns the slots of a multipart response, read by multer and httparse.
    pub(crate) fn parts(&self) -> Vec<TestResponse> {
        assert!(matches!(self.status, 200 | 202), "{self:?}");
        let (_, boundary) = self.headers["content-type"]
            .to_str()
            .unwrap()
            .split_once("boundary=")
            .unwrap();
        let body =
            futures_util::stream::iter([Ok::<_, std::convert::Infallible>(self.body.clone())]);
        let mut parts = multer::Multipart::new(body, boundary);
        let mut slots = Vec::new();
        while let Some(part) = parts.next_field().now_or_never().unwrap().unwrap() {
            let outer = part.headers().clone();
            let id = outer
                .get("content-id")
                .map(|id| String::from_utf8_lossy(id.as_bytes()).into());
            let bytes = part.bytes().now_or_never().unwrap().unwrap();
            if outer["content-type"] != "application/http" {
                slots.push(TestResponse {
                    status: 200,
                    headers: outer,
                    body: bytes,
                    id,
                });
                continue;
            }
            let mut headers = [httparse::EMPTY_HEADER; 64];
            let mut head = httparse::Response::new(&mut headers);
            let body = bytes.slice(head.parse(&bytes).unwrap().unwrap()..);
            let headers = head
                .headers
                .iter()
                .map(|h| (h.name.parse().unwrap(), h.value.try_into().unwrap()));
            slots.push(TestResponse {
                status: head.code.unwrap(),
                headers: headers.collect(),
                body,
                id,
            });
        }
        slots
    }

    pub(crate) fn statuses(&self) -> Vec<u16> {
        self.parts().iter().map(|part| part.status).collect()
    }

    /// Returns the codes of a JSON response, with 0 for `null`.
    pub(crate) fn codes(&self) -> Vec<u64> {
        assert_eq!(self.status, 200, "{self:?}");
        self.json()
            .as_array()
            .unwrap()
            .iter()
            .map(|slot| slot["code"].as_u64().unwrap_or(0))
            .collect()
    }

    /// Returns the JSON in the body of a JSON response's slot.
    pub(crate) fn inner(&self, slot: usize) -> Value {
        serde_json::from_str(
            self.json()[slot]["body"]
                .as_str()
                .unwrap_or_else(|| panic!("{self:?}")),
        )
        .unwrap()
    }
}

/// Returns what the handler saw of one multipart call.
pub(crate) async fn seen(call: &str) -> Value {
    send(&app(BatchLayer::new()), batch("/batch", [call]))
        .await
        .parts()[0]
        .json()
}

/// Runs `future` on this thread, on a paused clock.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build();
    runtime.unwrap().block_on(future)
}

/// Text that means something to one of the formats.
pub(crate) const AWKWARD: &str =
    r#"([ -~]|\r\n|\n|\r|é|☃|\x00|"|\\|<|]]>|</Message>|\r\n--batch|%2C){0,12}"#;

/// Runs `test` on 256 inputs from a fixed seed, and shrinks one that fails.
pub(crate) fn for_all<S: proptest::strategy::Strategy>(inputs: S, test: impl Fn(S::Value)) {
    for_some(256, inputs, test);
}

/// Like `for_all`, for a test that is too slow for that many inputs.
pub(crate) fn for_some<S: proptest::strategy::Strategy>(
    cases: u32,
    inputs: S,
    test: impl Fn(S::Value),
) {
    use proptest::test_runner::{Config, RngSeed, TestRunner};
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&inputs, |input| {
        test(input);
        Ok(())
    });
    result.unwrap_or_else(|error| panic!("{error}"));
}

/// Returns the response to `request`, and what the heap did until it was there.
///
/// Work that hangs fails the test. Speed is for the benchmarks to judge.
pub(crate) fn metered(app: &Router, request: Request) -> (TestResponse, AllocationInfo) {
    let (app, (sender, receiver)) = (app.clone(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        let mut response = None;
        let heap = allocation_counter::measure(|| response = Some(block_on(app.oneshot(request))));
        let answer = block_on(read(response.unwrap().unwrap()));
        sender.send((answer, heap)).unwrap();
    });
    receiver.recv_timeout(secs(120)).unwrap()
}

pub(crate) fn frames(
    frames: impl IntoIterator<Item = Result<Bytes, &'static str>, IntoIter: Send + 'static>,
) -> Body {
    Body::from_stream(futures_util::stream::iter(frames))
}

/// With only one subscriber, tracing lets a thread that has none turn a callsite off for all threads.
pub(crate) fn keep_callsites_enabled() {
    static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
    SECOND.get_or_init(|| tracing::Dispatch::new(tracing_subscriber::registry()));
}

/// Collects what is logged on this thread while it lives.
pub(crate) struct Logs(
    Arc<std::sync::Mutex<Vec<u8>>>,
    Option<tracing::subscriber::DefaultGuard>,
);

impl Logs {
    pub(crate) fn capture() -> Self {
        Self::capture_at(tracing::Level::INFO)
    }

    pub(crate) fn capture_at(level: tracing::Level) -> Self {
        keep_callsites_enabled();
        let text = Arc::default();
        let sink = Arc::clone(&text);
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_ansi(false)
            .with_span_events(tracing_subscriber::fmt::format::FmtSpan::CLOSE)
            .with_writer(move || Self(Arc::clone(&sink), None));
        Self(
            text,
            Some(tracing::subscriber::set_default(subscriber.finish())),
        )
    }

    pub(crate) fn finish(mut self) -> String {
        drop(self.1.take());
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }
}

impl std::io::Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub(crate) fn in_frames(body: &[u8], size: usize) -> Body {
    frames(Vec::from_iter(
        body.chunks(size).map(|frame| Ok(frame.to_vec().into())),
    ))
}

/// Returns a POST with the length that a client would give it.
pub(crate) fn sized(uri: &str, media: &str, body: &str, frame: usize) -> Request {
    let request = post(uri, media, in_frames(body.as_bytes(), frame));
    with(
        request,
        &[("content-length", &body.len().to_string()), ("x-a", "1")],
    )
}
