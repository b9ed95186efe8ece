//! Each gathered caller runs as its own user.

use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::{Path, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, post as on_post};
use axum::{Extension, Router};
use http::StatusCode;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use tokio::time::{Instant, sleep};
use tower::Layer;
use tower_http_batch::client::{BatchRequest, GatherLayer};
use tower_http_batch::{BatchLayer, NoBatchLayer, RouterExt};

use crate::support::formats::every_format;
use crate::support::gather::{TEMPLATES, all, gathering, get, server};
use crate::support::*;

#[derive(Clone)]
struct User(String);

/// Identifies the user by both credential headers, and renews a session's cookie.
async fn authenticate(mut request: Request, next: Next) -> Response {
    let [token, cookie] =
        ["authorization", "cookie"].map(|name| request.headers().get(name).cloned());
    request
        .extensions_mut()
        .insert(User(format!("{token:?} {cookie:?}")));
    let mut response = next.run(request).await;
    if let Some(cookie) = cookie {
        response.headers_mut().append("set-cookie", cookie);
    }
    response
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    None,
    /// The envelope gets this status, and nothing runs.
    Rejects(u16),
    /// The calls run, and then a gateway answers 502.
    LosesResponse,
    /// The response breaks after this many bytes.
    Breaks(usize),
}

impl Fault {
    async fn apply(self, request: Request, next: Next) -> Response {
        let is_envelope = request.uri().path().ends_with("batch");
        match self {
            Self::Rejects(status) if is_envelope => {
                StatusCode::from_u16(status).unwrap().into_response()
            }
            Self::LosesResponse if is_envelope => {
                read(next.run(request).await).await;
                StatusCode::BAD_GATEWAY.into_response()
            }
            Self::Breaks(length) if is_envelope => {
                let mut response = read(next.run(request).await).await;
                response.body.truncate(length);
                (response.headers, frames([Ok(response.body), Err("reset")])).into_response()
            }
            _ => next.run(request).await,
        }
    }
}

/// Returns an app with a login, a read and a write, and the ids of the writes that have run.
fn users_app(authenticates_envelope: bool, fault: Fault) -> (Router, Arc<Mutex<Vec<usize>>>) {
    let writes = Arc::new(Mutex::new(Vec::new()));
    let (logins, notes) = (Arc::clone(&writes), Arc::clone(&writes));
    let log_in = async move |Path(id): Path<usize>| {
        logins.lock().unwrap().push(id);
        ([("set-cookie", format!("session={id}"))], "welcome")
    };
    let write = async move |Path(id): Path<usize>, Extension(User(user))| {
        notes.lock().unwrap().push(id);
        format!("{id} by {user}")
    };
    let app = Router::new()
        .route("/login/{id}", on_post(log_in).layer(NoBatchLayer::new()))
        .route("/write/{id}", on_post(write))
        .route("/me/{id}", any(async |Extension(User(user))| user));
    let layer = every_format().allow_unordered();
    let app = if authenticates_envelope {
        let layer = layer.pin_header("authorization").pin_header("cookie");
        app.with_batch(layer).layer(from_fn(authenticate))
    } else {
        app.layer(from_fn(authenticate)).with_batch(layer)
    };
    (
        app.layer(from_fn(move |request, next| fault.apply(request, next))),
        writes,
    )
}

type Caller = (&'static str, Option<&'static str>, Option<&'static str>);

fn request(id: usize, (route, token, cookie): Caller) -> Request {
    let method = if route == "me" { "GET" } else { "POST" };
    let mut request = http::Request::builder()
        .method(method)
        .uri(format!("/{route}/{id}"));
    for (name, value) in [("authorization", token), ("cookie", cookie)] {
        if let Some(value) = value {
            request = request.header(name, value);
        }
    }
    request.body(Body::empty()).unwrap()
}

fn visible(response: &TestResponse) -> (u16, &str, Vec<&http::HeaderValue>) {
    (
        response.status,
        response.text(),
        response.headers.get_all("set-cookie").iter().collect(),
    )
}

fn any_fault() -> impl proptest::strategy::Strategy<Value = Fault> {
    prop_oneof![
        3 => Just(Fault::None),
        2 => select(vec![400, 401, 404, 413, 429]).prop_map(Fault::Rejects),
        1 => Just(Fault::LosesResponse),
        1 => (0..900usize).prop_map(Fault::Breaks),
    ]
}

#[test]
fn each_caller_gets_what_it_gets_alone_or_an_honest_error_and_no_write_runs_twice() {
    let caller = (
        select(vec!["me", "me", "write", "login"]),
        select(vec![None, Some("ann"), Some("bob")]),
        select(vec![None, None, Some("session=ann")]),
    );
    let cases = (
        vec(caller, 2..16),
        proptest::bool::ANY,
        any_fault(),
        select(&TEMPLATES),
    );
    for_all(cases, |(callers, is_outside, fault, (_, template))| {
        let (app, writes) = users_app(is_outside, fault);
        let (reference, _) = users_app(is_outside, Fault::None);
        let requests = || {
            callers
                .iter()
                .enumerate()
                .map(|(id, caller)| request(id, *caller))
        };
        let client = GatherLayer::new(template()).layer(app);

        let results = block_on(all(&client, requests()));

        for (id, (result, request)) in results.iter().zip(requests()).enumerate() {
            let runs = writes
                .lock()
                .unwrap()
                .iter()
                .filter(|&&other| other == id)
                .count();
            assert!(runs <= 1, "request {id} ran {runs} times");
            match result {
                Ok(response) if response.status == 429 => assert_eq!(runs, 0, "request {id}"),
                Ok(response) => {
                    let alone = block_on(send(&reference, request));
                    assert_eq!(visible(response), visible(&alone), "request {id}");
                }
                Err(error) => {
                    assert!(!matches!(fault, Fault::None), "request {id}: {error}");
                    assert!(error.may_have_run() || runs == 0, "request {id}: {error}");
                }
            }
        }
    });
}

fn as_user(token: &str, uri: &str) -> Request {
    with(get(uri), &[("authorization", token)])
}

#[tokio::test(start_paused = true)]
async fn callers_with_tokens_of_their_own_do_not_run_as_the_templates_user() {
    let (app, sent) = server(BatchLayer::new().pin_header("authorization"));
    let client = GatherLayer::new(BatchRequest::multipart("/batch").header("authorization", "own"))
        .layer(app);

    let requests = [
        as_user("ann", "/a"),
        get("/a"),
        as_user("ann", "/a"),
        as_user("own", "/a"),
    ];
    let results = all(&client, requests).await;

    let users = results
        .into_iter()
        .map(|result| result.unwrap().json()["headers"]["authorization"].clone());
    assert_eq!(Vec::from_iter(users), ["ann", "own", "ann", "own"]);
    assert_eq!(sent.sizes(), [2, 2]);
}

#[tokio::test(start_paused = true)]
async fn mix_credentials_puts_different_users_in_one_batch() {
    let (app, sent) = server(BatchLayer::new());
    let client = gathering().mix_credentials().layer(app);

    let results = all(&client, [as_user("ann", "/a"), as_user("bob", "/a")]).await;

    assert_eq!(
        results[1].as_ref().unwrap().json()["headers"]["authorization"],
        "bob"
    );
    assert_eq!(sent.sizes(), [2]);
}

#[tokio::test(start_paused = true)]
async fn users_do_not_queue_behind_each_others_batches() {
    let client = gathering().max_batches(1).layer(app(BatchLayer::new()));
    let slow = all(&client, ["/sleep/100"; 2].map(|uri| as_user("ann", uri)));
    let fast = async {
        sleep(secs(1)).await;
        let start = Instant::now();
        all(&client, ["/a"; 2].map(|uri| as_user("bob", uri))).await;
        start.elapsed()
    };

    let (_, waited) = tokio::join!(slow, fast);

    assert!(waited < secs(1), "{waited:?}");
}

fn app_that_forwards_a_cookie() -> Router {
    let theme = any([("set-cookie", "theme=dark; Path=/")]);
    routes()
        .route("/theme", theme)
        .with_batch(BatchLayer::new().forward_cookies())
}

#[tokio::test(start_paused = true)]
async fn a_forwarded_cookie_reaches_the_callers_of_one_user() {
    let client = gathering().layer(app_that_forwards_a_cookie());

    let results = all(&client, [as_user("ann", "/theme"), as_user("ann", "/a")]).await;

    assert_eq!(
        results[0].as_ref().unwrap().headers["set-cookie"],
        "theme=dark; Path=/"
    );
}

#[tokio::test(start_paused = true)]
async fn a_cookie_that_all_callers_sent_is_renewed_for_them() {
    let client = gathering().layer(app_that_forwards_a_cookie());
    let request = |uri| with(get(uri), &[("cookie", "lang=en; theme=light")]);

    let results = all(&client, ["/theme", "/a"].map(request)).await;

    assert_eq!(
        results[1].as_ref().unwrap().headers["set-cookie"],
        "theme=dark; Path=/"
    );
}

#[tokio::test(start_paused = true)]
async fn a_cookie_whose_owner_is_unknown_is_dropped_with_a_warning() {
    let with_cookie = |cookie| ["/theme", "/a"].map(|uri| with(get(uri), &[("cookie", cookie)]));
    let template =
        |name, value| GatherLayer::new(BatchRequest::multipart("/batch").header(name, value));
    for (case, layer, requests) in [
        ("anonymous", gathering(), [get("/theme"), get("/a")]),
        (
            "another cookie",
            gathering(),
            with_cookie("lang=theme; x-theme=1"),
        ),
        ("an empty cookie", gathering(), with_cookie("theme=")),
        (
            "the template's token",
            template("authorization", "ann"),
            [get("/theme"), get("/a")],
        ),
        (
            "the template's cookie",
            template("cookie", "theme=light"),
            [get("/theme"), get("/a")],
        ),
        (
            "one own token",
            template("authorization", "ann"),
            [as_user("ann", "/theme"), get("/a")],
        ),
        (
            "mixed",
            gathering().mix_credentials(),
            [as_user("ann", "/theme"), as_user("bob", "/a")],
        ),
        (
            "mixed but equal",
            gathering().mix_credentials(),
            with_cookie("theme=light"),
        ),
    ] {
        let logs = Logs::capture();

        let results = all(&layer.layer(app_that_forwards_a_cookie()), requests).await;

        assert_eq!(
            results[1].as_ref().unwrap().headers.get("set-cookie"),
            None,
            "{case}"
        );
        assert!(logs.finish().contains("its owner is unknown"), "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_template_whose_uri_is_not_valid_lends_its_headers_to_nobody() {
    let template =
        BatchRequest::multipart("http://api .test/batch").header("authorization", "secret");
    let client = GatherLayer::new(template).layer(routes());

    let results = all(&client, [get("http://other.test/a")]).await;

    assert_eq!(
        results[0].as_ref().unwrap().json()["headers"].get("authorization"),
        None
    );
}
