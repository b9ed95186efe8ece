//! Gathered callers get what they would have got alone, whatever the server makes of batches.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::post as on_post;
use http::StatusCode;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_http_batch::client::{BatchRequest, GatherLayer, Gathered, Targets};
use tower_http_batch::format::OData;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::gather::{all, gathering, get, one, server};
use crate::support::*;

/// Returns an app whose `/batch` always gives this response, and a count of its requests.
fn answering(response: impl Fn() -> Response + Clone + Send + Sync + 'static) -> (Router, Counter) {
    let envelopes = Counter::default();
    let counter = envelopes.clone();
    let endpoint = async move || {
        counter.add();
        response()
    };
    (routes().route("/batch", on_post(endpoint)), envelopes)
}

fn multipart(status: u16, body: &'static str) -> (Router, Counter) {
    let status = StatusCode::from_u16(status).unwrap();
    answering(move || (status, [("content-type", MIXED)], body).into_response())
}

/// Returns the targets of the calls in the batch that `layer` makes of requests for `uris`.
async fn written(layer: GatherLayer, uris: &[&str]) -> Vec<String> {
    let envelope = Arc::new(Mutex::new(String::new()));
    let seen = Arc::clone(&envelope);
    let app = Router::new().fallback(async move |body: String| *seen.lock().unwrap() += &body);
    all(&layer.layer(app), uris.iter().map(|uri| get(uri))).await;
    let envelope = envelope.lock().unwrap();
    let lines = envelope
        .lines()
        .filter_map(|line| line.strip_prefix("GET "));
    lines.map(|line| line.replace(" HTTP/1.1", "")).collect()
}

#[tokio::test(start_paused = true)]
async fn targets_are_written_as_the_server_wants_them() {
    let odata = || GatherLayer::new(BatchRequest::odata_multipart("http://h/v4/$batch"));
    let google = || GatherLayer::new(BatchRequest::multipart("http://h/v4/batch"));
    let uris = ["http://h/v4/Books?$top=1", "http://h/v4/$metadata"];
    for (case, layer, wanted) in [
        ("OData by default", odata(), ["Books?$top=1", "$metadata"]),
        (
            "multipart with relative targets",
            google().targets(Targets::Relative),
            ["Books?$top=1", "$metadata"],
        ),
        (
            "OData with paths",
            odata().targets(Targets::Path),
            ["/v4/Books?$top=1", "/v4/$metadata"],
        ),
        ("OData with full URLs", odata().targets(Targets::Full), uris),
        ("multipart by default", google(), uris),
    ] {
        assert_eq!(written(layer, &uris).await, wanted, "{case}");
    }
    for odd in [
        "/other",
        "/v4",
        "/v4/",
        "/v4/?a",
        "/v4/$1",
        "/v4/%241",
        "/v4//a",
        "/v4/http://h/a",
        "/v4/a:b",
    ] {
        let uris = [
            "http://h/v4/a",
            &format!("http://h{odd}"),
            "http://h/v4/T(10:00)",
        ];
        assert_eq!(written(odata(), &uris).await, ["a", "T(10:00)"], "{odd}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_callers_error_does_not_stop_the_next() {
    let layer = BatchLayer::empty()
        .endpoint("/crm/$batch", OData::dataverse())
        .endpoint("/v1.0/$batch", OData::graph());
    let routes = routes().route("/{root}/missing", axum::routing::get(StatusCode::NOT_FOUND));
    for root in ["/crm", "/v1.0"] {
        let uri = format!("{root}/$batch");
        for (case, template) in [
            ("OData JSON", BatchRequest::odata(&uri)),
            ("OData multipart", BatchRequest::odata_multipart(&uri)),
        ] {
            let template = template.header("prefer", "continue-on-error=false");
            let client = GatherLayer::new(template).layer(routes.clone().with_batch(layer.clone()));
            let responses = all(
                &client,
                ["missing", "a"].map(|name| get(&format!("{root}/{name}"))),
            )
            .await;
            assert_eq!(
                responses[0].as_ref().unwrap().status,
                404,
                "{root:?}, {case}"
            );
            assert_eq!(
                responses[1].as_ref().unwrap().json()["uri"],
                format!("{root}/a"),
                "{root:?}, {case}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_that_cannot_be_read_costs_only_its_caller_whatever_the_envelopes_status() {
    const PARTS: &str =
        "--b\n\nHTTP/1.1 201 Created\n--b\n\nnonsense\n--b\n\nHTTP/1.1 404 Not Found\n--b--";
    const RESPONSES: &str =
        r#"{"responses":[{"id":"1","status":201},{"id":"2","status":"?"},{"id":3,"status":404}]}"#;
    const LIST: &str =
        r#"[{"code":201},{"code":200,"body":"?","body_encoding":"base64"},{"code":404}]"#;
    for status in [200, 404, 429, 500] {
        let json =
            |body| answering(move || (StatusCode::from_u16(status).unwrap(), body).into_response());
        for (case, template, (app, envelopes)) in [
            (
                "multipart",
                BatchRequest::multipart("/batch"),
                multipart(status, PARTS),
            ),
            (
                "OData JSON answered in multipart",
                BatchRequest::odata("/batch"),
                multipart(status, PARTS),
            ),
            ("OData JSON", BatchRequest::odata("/batch"), json(RESPONSES)),
            ("JSON", BatchRequest::json("/batch"), json(LIST)),
        ] {
            let responses = all(&GatherLayer::new(template).layer(app), ["/a"; 3].map(get)).await;
            let seen = responses.iter().map(|response| {
                response
                    .as_ref()
                    .map(|a| a.status)
                    .map_err(|e| e.may_have_run())
            });
            assert_eq!(
                Vec::from_iter(seen),
                [Ok(201), Err(true), Ok(404)],
                "status {status:?}, {case}"
            );
            assert_eq!(envelopes.get(), 1, "status {status:?}, {case}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_goes_to_the_call_that_it_is_about() {
    let (app, _) = multipart(
        202,
        "--b\n\nHTTP/1.1 400 Bad Request\n\nof the whole batch\n--b--",
    );
    for (caller, response) in all(&gathering().layer(app), ["/a"; 2].map(get))
        .await
        .into_iter()
        .enumerate()
    {
        assert!(
            response
                .unwrap_err()
                .to_string()
                .contains("of the whole batch"),
            "caller {caller}"
        );
    }
    const BY_ID: &str = "--b\n\nHTTP/1.1 409 Conflict\nContent-ID: second\n--b--";
    const BY_POSITION: &str = "--b\n\nHTTP/1.1 409 Conflict\n\n{\"odata.error\": {\"message\": {\"value\": \"1:it exists\"}}}\n--b--";
    for (case, error) in [
        ("by content id", BY_ID),
        ("by position in the message", BY_POSITION),
    ] {
        let batch = BatchRequest::odata_multipart("/batch")
            .post("a", ())
            .group("g");
        let batch = batch
            .post("a", ())
            .id("second")
            .group("g")
            .post("a", ())
            .group("g");
        let responses = batch.send(multipart(202, error).0).await.unwrap();
        assert_eq!(
            Vec::from_iter(responses.iter().map(|response| response.is_some())),
            [false, true, false],
            "{case}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_requests_of_a_batch_that_ran_nothing_go_alone() {
    for (status, tries) in [(401, 3), (403, 3), (404, 1), (405, 1), (413, 3), (415, 3)] {
        let (app, envelopes) =
            answering(move || StatusCode::from_u16(status).unwrap().into_response());
        let client = gathering().layer(app);
        let round = async || {
            let posts =
                ["x", "y"].map(|body| http::Request::post("/mirror").body(body.into()).unwrap());
            let bodies = all(&client, posts)
                .await
                .into_iter()
                .map(|response| response.unwrap().body);
            assert_eq!(Vec::from_iter(bodies), ["x", "y"], "status {status:?}");
        };
        for _ in 0..3 {
            round().await;
        }
        assert_eq!(envelopes.get(), tries, "{status}");
        sleep(secs(61)).await;
        round().await;
        assert_eq!(envelopes.get(), tries + 1, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_429_is_each_callers_response() {
    let (app, _) =
        answering(|| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response());

    let results = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

    for (caller, response) in results.into_iter().map(Result::unwrap).enumerate() {
        assert_eq!(response.status, 429, "caller {caller}");
        assert_eq!(response.headers["retry-after"], "1", "caller {caller}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_503_that_is_not_this_crates_is_an_error() {
    let (app, envelopes) = answering(|| StatusCode::SERVICE_UNAVAILABLE.into_response());

    let responses = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

    assert!(responses[1].as_ref().unwrap_err().may_have_run());
    assert_eq!(envelopes.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_goes_alone_says_why_and_waits_for_no_batch() {
    let (app, sent) = server(BatchLayer::new());
    let layer = gathering()
        .max_batches(1)
        .alone_if(|request| request.uri.path() == "/picked");
    let (client, logs) = (layer.layer(app), Logs::capture_at(tracing::Level::DEBUG));
    let polls = tokio::spawn({
        let client = client.clone();
        async move { all(&client, ["/sleep/100"; 2].map(get)).await }
    });
    sleep(secs(1)).await;
    let events = with(get("/a"), &[("accept", "text/html, text/event-stream")]);
    all(&client, [events, get("/picked")]).await;
    let start = Instant::now();
    one(&client, get("/a")).await.unwrap();
    assert!(start.elapsed() < secs(1));
    assert!(!polls.is_finished());
    assert_eq!(sent.sizes(), [1, 1, 1, 2]);
    let logs = logs.finish();
    for why in [
        "it accepts an event stream",
        "a filter has picked it",
        "no other request came",
    ] {
        assert!(logs.contains(why), "{why}: {logs}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_says_whether_it_was_gathered_and_a_batchs_response_has_a_limit() {
    let client = gathering().layer(app(BatchLayer::new()));
    let size = async || {
        let response = client.clone().oneshot(get("/a")).await.unwrap();
        response.extensions().get().map(Gathered::batch_size)
    };
    assert_eq!(tokio::join!(size(), size()), (Some(2), Some(2)));
    assert_eq!(size().await, None);
    let limited = gathering()
        .max_response_bytes(100)
        .layer(app(BatchLayer::new()));
    let error = all(&limited, ["/a"; 2].map(get))
        .await
        .remove(0)
        .unwrap_err();
    assert!(error.may_have_run());
    assert!(error.to_string().contains("limit of 100 bytes"));
}

/// Tries a GET once more if the server is busy.
#[derive(Clone)]
struct OnceMore(bool);

impl<B, E> tower::retry::Policy<Request, http::Response<B>, E> for OnceMore {
    type Future = tokio::time::Sleep;

    fn retry(
        &mut self,
        _: &mut Request,
        answer: &mut Result<http::Response<B>, E>,
    ) -> Option<Self::Future> {
        let is_busy = answer.as_ref().is_ok_and(|answer| answer.status() == 429);
        (is_busy && std::mem::take(&mut self.0)).then(|| sleep(secs(1)))
    }

    fn clone_request(&mut self, request: &Request) -> Option<Request> {
        let mut again = Request::new(Body::empty());
        (*again.uri_mut(), *again.headers_mut()) =
            (request.uri().clone(), request.headers().clone());
        Some(again)
    }
}

#[tokio::test(start_paused = true)]
async fn other_layers_work_where_the_manual_puts_them() {
    use tower_http::compression::CompressionLayer;
    use tower_http::decompression::DecompressionLayer;
    use tower_http::follow_redirect::FollowRedirectLayer;
    use tower_http::set_header::SetRequestHeaderLayer;

    let envelopes = Counter::default();
    let guard = from_fn(move |request: Request, next: Next| {
        let is_busy = envelopes.add() == 1;
        assert_eq!(request.headers()["x-signature"], "of the envelope");
        assert_eq!(request.headers()["accept-encoding"], "gzip");
        async move {
            match is_busy {
                true => StatusCode::TOO_MANY_REQUESTS.into_response(),
                false => next.run(request).await,
            }
        }
    });
    let moved = axum::routing::get(async || axum::response::Redirect::temporary("/new"));
    let app = routes().route("/old", moved).with_batch(BatchLayer::new());
    let header = |name, value| {
        SetRequestHeaderLayer::overriding(
            http::HeaderName::from_static(name),
            http::HeaderValue::from_static(value),
        )
    };
    let client = ServiceBuilder::new()
        .timeout(secs(5))
        .layer(FollowRedirectLayer::new())
        .retry(OnceMore(true))
        .layer(header("authorization", "of the caller"))
        .layer(GatherLayer::new(BatchRequest::multipart("http://h/batch")))
        .layer(header("x-signature", "of the envelope"))
        .layer(DecompressionLayer::new())
        .service(app.layer(CompressionLayer::new()).layer(guard));
    let [old, other] = ["http://h/old", "http://h/a"].map(|uri| client.clone().oneshot(get(uri)));
    let (old, other) = tokio::join!(old, other);
    assert!(other.unwrap().extensions().get::<Gathered>().is_some());
    let seen = read(old.unwrap()).await.json();
    assert_eq!(
        [&seen["uri"], &seen["headers"]["authorization"]],
        ["http://h/new", "of the caller"]
    );
    assert!(client.oneshot(get("http://h/sleep/9")).await.is_err());
}
