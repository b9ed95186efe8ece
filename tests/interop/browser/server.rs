//! An API for a browser to call, a second origin for the page, and a server with the recommended
//! configuration. Prints the three base URLs.

mod recommended;

use std::collections::HashMap;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Multipart, Path, Query, Request, State};
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, LOCATION,
    REFERRER_POLICY, RETRY_AFTER, SET_COOKIE,
};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{any, get, post};
use axum::serve::ListenerExt;
use axum::{Extension, Json, Router};
use flate2::write::GzEncoder;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_http::cors::CorsLayer;
use tower_http_batch::format::{Json as JsonFormat, Multipart as MultipartFormat};
use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

/// What has happened since the last look at `/log`.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn note(&self, event: String) {
        self.0.lock().unwrap().push(event);
    }
}

async fn take_log(State(log): State<Log>) -> Json<Vec<String>> {
    Json(std::mem::take(&mut log.0.lock().unwrap()))
}

/// The names of the headers that came over the network, which for a call are its envelope's.
#[derive(Clone)]
struct OuterHeaders(Vec<String>);

/// Rejects a batch at `?fail=429` with that status, the first time for each query.
async fn fail_once(
    State(seen): State<Log>,
    Query(query): Query<HashMap<String, String>>,
    request: Request,
    next: Next,
) -> Response {
    let uri = request.uri().to_string();
    match query.get("fail") {
        Some(status) if !seen.0.lock().unwrap().contains(&uri) => {
            seen.note(uri);
            (
                status.parse::<StatusCode>().unwrap(),
                [(RETRY_AFTER, "1")],
                "not now",
            )
                .into_response()
        }
        _ => next.run(request).await,
    }
}

/// Lets a request in only if it has this header.
async fn require(
    State((name, value)): State<(&'static str, &'static str)>,
    request: Request,
    next: Next,
) -> Response {
    if request.headers().get(name).is_some_and(|own| own == value) {
        next.run(request).await
    } else {
        StatusCode::UNAUTHORIZED.into_response()
    }
}

async fn redirect(
    State(log): State<Log>,
    Path(status): Path<u16>,
    Query(query): Query<HashMap<String, String>>,
) -> Response {
    log.note("redirected".into());
    let location = HeaderValue::from_bytes(query["to"].as_bytes()).unwrap();
    (
        StatusCode::from_u16(status).unwrap(),
        [(LOCATION, location)],
    )
        .into_response()
}

async fn events() -> Response {
    let first = stream::iter([Ok::<_, std::io::Error>("data: first\n\n")]);
    (
        [(CONTENT_TYPE, "text/event-stream")],
        Body::from_stream(first.chain(stream::pending())),
    )
        .into_response()
}

async fn compressed() -> Response {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(b"tea").unwrap();
    ([(CONTENT_ENCODING, "gzip")], encoder.finish().unwrap()).into_response()
}

async fn note_request(State(log): State<Log>, mut request: Request, next: Next) -> Response {
    log.note(format!("{} {}", request.method(), request.uri().path()));
    let names = request.headers().keys().map(ToString::to_string).collect();
    request.extensions_mut().insert(OuterHeaders(names));
    // If a request is rejected with its body unread, hyper closes the connection, and Node.js may
    // be using it again by then. So this reads the body first, as nginx does.
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    next.run(Request::from_parts(head, body.into())).await
}

async fn echo(method: Method, uri: Uri, headers: HeaderMap, body: Bytes) -> Response {
    let mut response = body.into_response();
    let echoed = response.headers_mut();
    let line = format!("{method} {uri}");
    echoed.insert("x-line", line.parse().unwrap());
    for (name, echo_name) in [
        ("x-note", "x-note"),
        ("content-type", "x-type"),
        ("accept", "x-accept"),
        ("authorization", "x-authorization"),
    ] {
        if let Some(value) = headers.get(name) {
            echoed.insert(echo_name, value.clone());
        }
    }
    response
}

async fn upload(mut form: Multipart) -> Json<Vec<Value>> {
    let mut fields = Vec::new();
    while let Some(field) = form.next_field().await.unwrap() {
        let names = json!([field.name(), field.file_name()]);
        fields.push(json!([names, field.bytes().await.unwrap().to_vec()]));
    }
    Json(fields)
}

async fn log_in(session: Session, user: String) -> StatusCode {
    session.insert("user", user).await.unwrap();
    StatusCode::NO_CONTENT
}

async fn me(session: Session) -> Result<String, StatusCode> {
    let user = session.get("user").await.unwrap();
    user.ok_or(StatusCode::UNAUTHORIZED)
}

async fn cookies(headers: HeaderMap) -> Vec<u8> {
    let cookies = headers.get(COOKIE).map(HeaderValue::as_bytes);
    cookies.unwrap_or_default().to_vec()
}

async fn write(State(log): State<Log>, Path(name): Path<String>) {
    log.note(format!("wrote {name}"));
}

async fn cacheable(State(log): State<Log>) -> impl IntoResponse {
    log.note("read".into());
    [(CACHE_CONTROL, "max-age=600")]
}

/// Responds with another number each time, which a cache may keep.
async fn counter() -> impl IntoResponse {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let count = COUNT.fetch_add(1, Ordering::Relaxed);
    ([(CACHE_CONTROL, "max-age=600")], count.to_string())
}

async fn request_headers(headers: HeaderMap) -> Json<HashMap<String, String>> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    Json(
        headers
            .iter()
            .map(|(name, value)| (name.to_string(), text(value)))
            .collect(),
    )
}

/// Never responds.
async fn hang(State(log): State<Log>) {
    struct Hanging(Log);
    impl Drop for Hanging {
        fn drop(&mut self) {
            self.0.note("dropped".into());
        }
    }
    log.note("hanging".into());
    let _hanging = Hanging(log);
    std::future::pending().await
}

fn api(log: Log, second_origin: &str) -> Router {
    let set_cookie = |cookie| post([(SET_COOKIE, cookie)]);
    let status = |Path(code)| async move { StatusCode::from_u16(code).unwrap() };
    let app = Router::new()
        .route("/echo/{*rest}", any(echo))
        .route("/upload", post(upload))
        .route("/status/{code}", get(status))
        .route("/moved", get(Redirect::to("/echo/here")))
        .route("/login", post(log_in))
        .route("/me", get(me))
        .route("/theme", set_cookie("theme=dark; Path=/; HttpOnly"))
        .route("/account/key", set_cookie("key=dummy; Path=/account"))
        .route("/account/cookies", get(cookies))
        .route("/write/{name}", any(write))
        .route("/cacheable", get(cacheable))
        .route("/hang", get(hang))
        .route("/redirect/{status}", any(redirect))
        .route("/events", get(events))
        .route("/compressed", get(compressed))
        .route(
            "/brotli",
            get(([(CONTENT_ENCODING, "br")], b"\x0b\x01\x80tea\x03")),
        )
        .route("/counter", any(counter))
        .route("/headers", any(request_headers))
        .route(
            "/private",
            get((
                StatusCode::FOUND,
                [(LOCATION, "/headers"), (REFERRER_POLICY, "no-referrer")],
            )),
        )
        .route(
            "/sleep/{millis}",
            get(|Path(millis)| tokio::time::sleep(Duration::from_millis(millis))),
        )
        .route("/unbatched", any(echo).layer(NoBatchLayer::new()))
        .route(
            "/outer-headers",
            any(async |Extension(OuterHeaders(names))| Json(names)),
        )
        .with_state(log.clone());

    let at = |path| BatchLayer::empty().endpoint(path, MultipartFormat::new());
    let public = BatchLayer::empty()
        .endpoint("/batch", JsonFormat::new())
        .allow_any_origin();
    let cors = CorsLayer::new()
        .allow_origin(HeaderValue::from_str(second_origin).unwrap())
        .allow_credentials(true)
        .allow_methods([Method::GET, Method::POST])
        .allow_headers([AUTHORIZATION, CONTENT_TYPE]);
    let behind = |name, value| {
        let guard = from_fn_with_state((name, value), require);
        app.clone().with_batch(at("/batch")).layer(guard)
    };
    // The limit on requests is the one that nginx has by default.
    let layer = BatchLayer::new()
        .allow_unordered()
        .max_request_bytes(1 << 20);
    app.clone()
        .with_batch(layer)
        .nest("/gateway", behind("authorization", "fresh"))
        .nest("/csrf", behind("x-csrf-token", "dummy"))
        .nest(
            "/forwarding",
            app.clone().with_batch(at("/batch").forward_cookies()),
        )
        .nest("/small", app.clone().with_batch(at("/batch").max_calls(2)))
        .nest(
            "/single",
            app.clone().with_batch(at("/batch").max_batches(1)),
        )
        .nest("/public", app.with_batch(public))
        .route("/no-batches", any(Html("<p>Log in")))
        .route("/to-login/here", any(Redirect::to("/no-batches")))
        .route("/to-login/kept", any(Redirect::temporary("/no-batches")))
        .route("/to-login/elsewhere", any(Redirect::to(second_origin)))
        .route("/reject/{status}", any(status))
        .layer(SessionManagerLayer::new(MemoryStore::default()).with_secure(false))
        .layer(from_fn_with_state(Log::default(), fail_once))
        .layer(cors)
        .layer(from_fn_with_state(log.clone(), note_request))
        .route("/log", get(take_log).with_state(log))
}

fn page() -> Router {
    let script = include_str!("../../../js/batch-fetch.js");
    let cases = (
        [(CONTENT_TYPE, "text/javascript")],
        include_str!("cases.mjs"),
    );
    let script = ([(CONTENT_TYPE, "text/javascript")], script);
    Router::new()
        .route("/", get(Html("<link rel=icon href=data:,>")))
        .route("/batch-fetch.js", get(script))
        .route("/cases.mjs", get(cases))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let first = TcpListener::bind("127.0.0.1:0").await?;
    let second = TcpListener::bind("127.0.0.1:0").await?;
    let second_origin = format!("http://{}", second.local_addr()?);
    let third = TcpListener::bind("127.0.0.1:0").await?;
    println!(
        "http://{} {second_origin} http://{}",
        first.local_addr()?,
        third.local_addr()?
    );
    tokio::spawn(axum::serve(third, recommended::app()).into_future());
    let elsewhere = page().route("/echo/{*rest}", any(echo).layer(CorsLayer::permissive()));
    tokio::spawn(axum::serve(second, elsewhere).into_future());
    let app = api(Log::default(), &second_origin).merge(page());
    let first = first.tap_io(|socket| _ = socket.set_nodelay(true));
    axum::serve(first, app).await
}
