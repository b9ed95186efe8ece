//! Each recipe for another kind of service serves batches, and still serves lone requests.

use std::cell::Cell;
use std::net::SocketAddr;

use axum::body::{Body, Bytes, to_bytes};
use http::{Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use lambda_http::{Adapter, Context, LambdaEvent, RequestExt};
use prost::Message;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tonic_health::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::util::BoxService;
use tower::{BoxError, ServiceExt, service_fn};
use tower_http_batch::client::BatchRequest;
use tower_http_batch_recipes::{boxed, grpc, lambda, warp_filter};

fn batch(uri: &str, calls: Value) -> Request<Body> {
    let request = Request::post(uri).header("content-type", "application/json");
    request.body(calls.to_string().into()).unwrap()
}

async fn body(response: Response<Body>) -> Bytes {
    to_bytes(response.into_body(), usize::MAX).await.unwrap()
}

async fn slots(response: Response<Body>) -> Value {
    serde_json::from_slice(&body(response).await).unwrap()
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

async fn send(request: Request<Body>) -> Response<Body> {
    let client = Client::builder(TokioExecutor::new()).build_http();
    client.request(request).await.unwrap().map(Body::new)
}

#[test]
fn the_manual_shows_the_recipes_that_are_tested() {
    let pages = [
        include_str!("../../../docs/hyper.md"),
        include_str!("../../../docs/clients.md"),
    ];
    for recipe in [
        include_str!("../src/boxed.rs"),
        include_str!("../src/grpc.rs"),
        include_str!("../src/lambda.rs"),
        include_str!("../src/openapi.rs"),
        include_str!("../src/warp_filter.rs"),
    ] {
        assert!(pages.iter().any(|page| page.contains(recipe)), "{recipe}");
    }
}

#[tokio::test]
async fn the_calls_share_a_boxed_service_that_is_not_clone() {
    let count = Cell::new(0);
    let counter = service_fn(move |_| {
        count.set(count.get() + 1);
        let response = Response::new(Body::from(count.get().to_string()));
        async { Ok::<_, BoxError>(response) }
    });
    let service = boxed::without_clone(BoxService::new(counter));
    let calls = json!([{"relative_url": "a"}, {"relative_url": "b"}]);

    let batched = service.clone().oneshot(batch("/batch", calls)).await;
    let slots = slots(batched.unwrap()).await;
    let alone = service.oneshot(Request::default()).await.unwrap();

    assert_eq!([&slots[0]["body"], &slots[1]["body"]], ["1", "2"]);
    assert_eq!(body(alone).await, "3");
}

#[tokio::test]
async fn a_warp_filter_serves_calls() {
    let (listener, address) = listen().await;
    tokio::spawn(warp_filter::serve(listener));
    let calls = json!([{"relative_url": "hello/Ada"}, {"relative_url": "other"}]);

    let slots = slots(send(batch(&format!("http://{address}/batch"), calls)).await).await;
    let alone = Request::get(format!("http://{address}/hello/Ada")).body(Body::empty());

    assert_eq!(slots[0]["body"], "Hello, Ada");
    assert_eq!(slots[1]["code"], 404);
    assert_eq!(body(send(alone.unwrap()).await).await, "Hello, Ada");
}

async fn health_server() -> SocketAddr {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter
        .set_service_status("shop", ServingStatus::Serving)
        .await;
    let (listener, address) = listen().await;
    tokio::spawn(grpc::serve(
        tonic::service::Routes::new(health),
        listener.into(),
    ));
    address
}

fn check(service: &str) -> HealthCheckRequest {
    HealthCheckRequest {
        service: service.into(),
    }
}

fn check_call(service: &str, media: &str) -> Request<Vec<u8>> {
    let message = check(service).encode_to_vec();
    let frame = [&[0, 0, 0, 0, message.len() as u8], &message[..]].concat();
    let request = Request::post("/grpc.health.v1.Health/Check").header("content-type", media);
    request.body(frame).unwrap()
}

#[tokio::test]
async fn a_grpc_web_call_has_its_message_and_its_status() {
    let batch = BatchRequest::multipart(format!("http://{}/batch", health_server().await))
        .call(check_call("shop", "application/grpc-web"))
        .call(check_call("unknown", "application/grpc-web"))
        .call(check_call("shop", "application/grpc"));

    let client = Client::builder(TokioExecutor::new()).build_http();
    let slots = batch.send(client).await.unwrap();

    let serving = [0, 0, 0, 0, 2, 8, ServingStatus::Serving as u8];
    assert!(slots[0].body().starts_with(&serving));
    assert!(slots[0].body().ends_with(b"grpc-status:0\r\n"));
    assert_eq!(slots[1].headers()["grpc-status"], "5");
    assert_eq!(slots[2].status(), 403);
}

#[tokio::test]
async fn tonics_own_client_is_served_as_before() {
    let url = format!("http://{}", health_server().await);
    let channel = tonic::transport::Endpoint::from_shared(url).unwrap();
    let mut client = HealthClient::new(channel.connect().await.unwrap());

    let response = client.check(check("shop")).await.unwrap();

    assert_eq!(response.get_ref().status, ServingStatus::Serving as i32);
}

async fn show(request: lambda_http::Request) -> Result<Response<lambda_http::Body>, BoxError> {
    let seen = json!({
        "name": request.query_string_parameters().first("name"),
        "raw_path": request.raw_http_path(),
        "proxy": request.path_parameters().first("proxy"),
        "body": std::str::from_utf8(request.body())?,
    });
    Ok(Response::new(seen.to_string().into()))
}

/// Returns what API Gateway sends for a POST to the route `/{proxy+}`, in a REST API and in an HTTP
/// API. Both have the stage `prod`.
fn events(path: &str, name: &str, body: &str) -> [Value; 2] {
    let headers = json!({"host": "api.test", "content-type": "application/json"});
    let rest = json!({
        "httpMethod": "POST", "path": format!("/{path}"), "headers": headers, "body": body,
        "queryStringParameters": {"name": name}, "pathParameters": {"proxy": path},
        "requestContext": {"stage": "prod", "httpMethod": "POST"},
    });
    let http = json!({
        "version": "2.0", "rawPath": format!("/prod/{path}"), "headers": headers, "body": body,
        "rawQueryString": format!("name={name}"), "pathParameters": {"proxy": path},
        "requestContext": {"stage": "prod", "timeEpoch": 0, "http": {"method": "POST"}},
    });
    [rest, http]
}

/// Runs an event as the Lambda runtime does, and returns the JSON in the response's body.
async fn invoke(event: Value) -> Value {
    let payload = serde_json::from_str(&event.to_string()).unwrap();
    let event = LambdaEvent::new(payload, Context::default());
    let service = Adapter::from(lambda::with_batch("/prod/", show));
    let response = serde_json::to_value(service.oneshot(event).await.unwrap()).unwrap();
    serde_json::from_str(response["body"].as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn a_lambda_handler_sees_the_same_in_a_call_as_alone() {
    let call = json!([{"method": "POST", "relative_url": "hello/1?name=call", "body": "tea"}]);
    let envelopes = events("batch", "envelope", &call.to_string());
    for (envelope, alone) in envelopes.into_iter().zip(events("hello/1", "call", "tea")) {
        let (slots, alone) = (invoke(envelope).await, invoke(alone).await);

        let seen: Value = serde_json::from_str(slots[0]["body"].as_str().unwrap()).unwrap();
        assert_eq!(seen, alone);
        assert_eq!([&seen["name"], &seen["proxy"]], ["call", "hello/1"]);
    }
}

#[tokio::test]
async fn a_lambda_call_cannot_leave_the_stage() {
    let call = json!([{"relative_url": "/production/hello"}]);
    for envelope in events("batch", "envelope", &call.to_string()) {
        assert_eq!(invoke(envelope).await[0]["code"], 403);
    }
}
