//! When a gathering client is ready, and what a request holds while it waits.

use std::task::{Context, Poll};

use axum::body::Body;
use axum::extract::Request;
use futures_util::FutureExt;
use futures_util::future::{Ready, join_all};
use http::Response;
use tokio::time::{sleep, timeout};
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, Service, ServiceExt};
use tower_http_batch::BatchLayer;
use tower_http_batch::client::{BatchRequest, GatherBody, GatherLayer};

use crate::support::gather::{all, gathering, get, one, server};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_batch_with_one_caller_left_lets_the_next_batch_go() {
    let client = gathering().layer(app(BatchLayer::new().allow_unordered()));
    for _ in 0..16 {
        let client = client.clone();
        tokio::spawn(async move { all(&client, ["/sleep/999", "/a"].map(get)).await });
        sleep(secs(1)).await;
    }

    let later = timeout(secs(1), all(&client, ["/a"; 2].map(get))).await;

    assert!(later.unwrap().iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn abandoned_requests_free_their_places_while_their_batch_is_blocked() {
    let template = BatchRequest::multipart("/batch").max_calls(2);
    let (app, sent) = server(BatchLayer::new());
    let client = GatherLayer::new(template).max_batches(1).layer(app);
    let clone = client.clone();
    tokio::spawn(async move { all(&clone, ["/sleep/999"; 2].map(get)).await });
    sleep(secs(1)).await;
    let abandoned = timeout(secs(1), all(&client, ["/a"; 2].map(get))).await;

    let of_another_user = with(get("/a"), &[("authorization", "bob")]);
    let result = timeout(secs(1), one(&client, of_another_user)).await;

    assert!(abandoned.is_err());
    assert_eq!(result.unwrap().unwrap().status, 200);
    assert_eq!(sent.sizes(), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_request_frees_its_place_while_its_batch_is_in_flight() {
    let template = BatchRequest::multipart("/batch").max_calls(3);
    let layer = GatherLayer::new(template).max_batches(1);
    let mut client = layer.layer(app(BatchLayer::new()));
    let mut waiting = Vec::new();
    while let Some(ready) = ServiceExt::<Request>::ready(&mut client).now_or_never() {
        waiting.push(ready.unwrap().call(get("/sleep/999")));
    }
    sleep(secs(1)).await;

    drop(waiting.remove(0));

    let ready = ServiceExt::<Request>::ready(&mut client).now_or_never();
    assert!(ready.is_some());
}

#[tokio::test(start_paused = true)]
async fn the_last_request_of_a_blocked_batch_goes_alone() {
    let client = gathering().max_batches(1).layer(app(BatchLayer::new()));
    let clone = client.clone();
    tokio::spawn(async move { all(&clone, ["/sleep/999"; 2].map(get)).await });
    sleep(secs(1)).await;

    let wait_for = async |seconds| timeout(secs(seconds), one(&client, get("/a"))).await;
    let (abandoned, patient) = tokio::join!(wait_for(1), wait_for(5));

    assert!(abandoned.is_err());
    assert_eq!(patient.unwrap().unwrap().status, 200);
}

#[derive(Clone)]
struct Dead;

impl Service<http::Request<GatherBody>> for Dead {
    type Response = Response<Body>;
    type Error = &'static str;
    type Future = Ready<Result<Response<Body>, &'static str>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), &'static str>> {
        Poll::Ready(Err("the connection is closed"))
    }

    fn call(&mut self, _: http::Request<GatherBody>) -> Self::Future {
        unreachable!("it was never ready")
    }
}

#[tokio::test]
async fn poll_ready_reports_that_the_inner_service_has_failed() {
    let mut client = gathering().layer(Dead);

    let result = ServiceExt::<Request>::ready(&mut client).await;

    let error = result.err().unwrap();
    assert!(format!("{error:?}").contains("the connection is closed"));
    assert!(!error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn a_ready_client_holds_no_permit_of_the_inner_service() {
    let limited = ConcurrencyLimitLayer::new(1).layer(app(BatchLayer::new()));
    let mut client = gathering().layer(limited);
    ServiceExt::<Request>::ready(&mut client).await.unwrap();

    let requests = ["/a"; 2].map(|uri| client.clone().oneshot(get(uri)));
    let results = timeout(secs(1), join_all(requests)).await;

    assert!(results.unwrap().iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn requests_that_are_awaited_later_hold_no_place_after_their_batch_was_rejected() {
    let template = BatchRequest::multipart("/batch").max_calls(4);
    let layer = GatherLayer::new(template).max_batches(1);
    let mut client = layer.layer(app(BatchLayer::new().max_calls(2)));

    let submit_and_await = async {
        let mut responses = Vec::new();
        for _ in 0..20 {
            let ready = ServiceExt::<Request>::ready(&mut client).await;
            responses.push(ready.unwrap().call(get("/a")));
        }
        join_all(responses).await
    };
    let results = timeout(secs(9), submit_and_await).await;

    assert!(results.unwrap().iter().all(Result::is_ok));
}
