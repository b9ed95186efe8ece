//! If an envelope is rejected and nothing ran, the gathered callers do not see that rejection.

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Redirect, Response};
use futures_util::FutureExt;
use http::StatusCode;
use tokio::time::sleep;
use tower::util::MapRequestLayer;
use tower::{Layer, ServiceExt};
use tower_http_batch::BatchLayer;
use tower_http_batch::client::{BatchRequest, GatherLayer};

use crate::support::formats::every_format;
use crate::support::gather::{TEMPLATES, all, gathering, get, server};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn too_many_calls_are_sent_again_in_batches_of_half_the_size() {
    for (format, template) in TEMPLATES {
        let (app, sent) = server(every_format().max_calls(100));
        let client = GatherLayer::new(template()).layer(app);

        let results = all(&client, ["/a"; 101].map(get)).await;

        let responses = results.into_iter().flatten().collect();
        assert_eq!(statuses(responses), [200; 101], "{format}");
        assert_eq!(sent.sizes(), [1, 50, 50], "{format}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_client_keeps_the_lower_limit_on_calls() {
    let envelopes = Counter::default();
    let counter = envelopes.clone();
    let count = MapRequestLayer::new(move |request: Request| {
        counter.add();
        request
    });
    let client = gathering().layer(app(BatchLayer::new().max_calls(5)).layer(count));
    all(&client, ["/a"; 16].map(get)).await;
    let before = envelopes.get();

    all(&client, ["/a"; 16].map(get)).await;

    assert_eq!((before, envelopes.get() - before), (1 + 2 + 4, 4));
}

#[tokio::test(start_paused = true)]
async fn requests_go_alone_if_the_server_has_too_many_batches() {
    let (app, sent) = server(BatchLayer::new().max_batches(1));
    let _holds_the_permit = app.clone().oneshot(batch("/batch", ["GET /a"; 3])).await;

    let results = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

    assert_eq!(statuses(results.into_iter().flatten().collect()), [200; 2]);
    assert_eq!(sent.sizes(), [1, 1, 3]);
}

#[tokio::test(start_paused = true)]
async fn requests_that_a_busy_server_has_sent_back_still_count_against_the_bound() {
    let app = app(BatchLayer::new().max_batches(1));
    let _holds_the_permit = app.clone().oneshot(batch("/batch", ["GET /a"])).await;
    let template = BatchRequest::multipart("/batch").max_calls(2);
    let mut client = GatherLayer::new(template).max_batches(1).layer(app);
    let clone = client.clone();
    tokio::spawn(async move { all(&clone, ["/sleep/9"; 4].map(get)).await });
    let mut is_ready = || {
        ServiceExt::<Request>::ready(&mut client)
            .now_or_never()
            .is_some()
    };

    sleep(secs(1)).await;
    let while_they_run = is_ready();
    sleep(secs(9)).await;

    assert_eq!([while_they_run, is_ready()], [false, true]);
}

/// Returns an app behind a gateway that gives each envelope this `response`.
fn behind_gateway(response: fn() -> Response) -> (Router, Counter) {
    let (app, ran) = counted(BatchLayer::new());
    let gateway = move |request: Request, next: Next| async move {
        match request.uri().path() {
            "/batch" => response(),
            _ => next.run(request).await,
        }
    };
    (app.layer(from_fn(gateway)), ran)
}

#[tokio::test(start_paused = true)]
async fn only_reads_go_alone_if_a_gateway_rejects_or_redirects_the_envelope() {
    fn status(code: u16) -> Response {
        StatusCode::from_u16(code).unwrap().into_response()
    }
    let gateways: [(_, fn() -> Response); 5] = [
        ("400", || status(400)),
        ("419", || status(419)),
        ("422", || status(422)),
        ("a redirect", || Redirect::to("/login").into_response()),
        ("a login page", || Html("Log in").into_response()),
    ];
    for (case, response) in gateways {
        let (app, ran) = behind_gateway(response);
        let write = http::Request::post("/a").body("".into()).unwrap();

        let results = all(&gathering().layer(app), [get("/a"), write]).await;

        assert_eq!(results[0].as_ref().unwrap().status, 200, "{case}");
        assert!(results[1].is_err(), "{case}");
        assert_eq!(ran.get(), 1, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_request_is_sent_again_after_a_408() {
    let (app, ran) = behind_gateway(|| StatusCode::REQUEST_TIMEOUT.into_response());

    let results = all(&gathering().layer(app), ["/a"; 2].map(get)).await;

    assert!(results[0].as_ref().unwrap_err().may_have_run());
    assert_eq!(ran.get(), 0);
}
