//! Custom formats.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::{Value, json};
use tower_http_batch::format::Transactions;
use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};
use tower_http_batch::{BatchLayer, CallInfo, Refusal, RouterExt};

use crate::support::*;

/// JSON typed as text, at a path that the app serves too, with a top-level token, an option for
/// one transaction, and errors of its own shape. It ignores what `push` says.
#[derive(Clone, Default)]
struct Rpc(Arc<Mutex<Vec<&'static str>>>);

impl CustomFormat for Rpc {
    type State = Value;

    fn media_types(&self) -> Vec<Mime> {
        vec![mime::TEXT_STAR]
    }

    fn shares_path(&self) -> bool {
        true
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> bool {
        assert_ne!(head.uri().query(), Some("panic"));
        body.starts_with(b"{")
    }

    fn decode(&self, _: Head<'_>, body: Bytes, calls: &mut CallList) -> Result<Value, Refusal> {
        let batch: Value = serde_json::from_slice(&body).unwrap();
        if batch["atomic"] == true {
            calls.transactions(self.clone());
            calls.group_timeout(secs(5));
        }
        if let Some(root) = batch["root"].as_str() {
            calls.root(root);
        }
        for written in batch["calls"].as_array().unwrap() {
            let mut call = match written["to"].as_str() {
                Some(target) => Call::new(written["method"].as_str().unwrap_or("post"), target),
                None => Call::refused(Refusal::new(StatusCode::BAD_REQUEST, "`to` is missing")),
            };
            call = call.header("x-token", batch["token"].as_str().unwrap_or_default());
            call = call.header("host", "forged").id("id");
            call = call.body("x".repeat(written["size"].as_u64().unwrap_or(0) as usize));
            if let Some(parent) = written["after"].as_u64() {
                call = call.after(parent as usize);
            }
            if let Some(group) = written["group"].as_str() {
                call = call.group(group);
            }
            let _ = calls.push(call);
        }
        Ok(batch["tag"].clone())
    }

    fn encode(&self, tag: Value, slots: Vec<Response<Bytes>>) -> Response<Bytes> {
        assert_ne!(tag, "panic");
        let slot = |slot: &Response<Bytes>| {
            let body = serde_json::from_slice::<Value>(slot.body()).ok();
            json!({"status": slot.status().as_u16(), "body": body, "ours": slot.extensions().get::<Refusal>().is_some()})
        };
        let answer = json!({"tag": tag, "slots": Value::from_iter(slots.iter().map(slot))});
        Response::builder()
            .status(207)
            .body(answer.to_string().into())
            .unwrap()
    }

    fn refuse(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        assert_ne!(refusal.message(), "panic");
        let body = json!({"oops": refusal.message()}).to_string();
        Response::builder()
            .status(refusal.status())
            .body(body.into())
            .ok()
    }

    fn name(&self) -> &'static str {
        "rpc"
    }
}

impl Transactions for Rpc {
    type Transaction = ();
    type Error = String;

    async fn begin(&self, _: &http::request::Parts) -> Result<(), String> {
        self.0.lock().unwrap().push("begin");
        Ok(())
    }

    async fn commit(&self, (): ()) -> Result<(), String> {
        self.0.lock().unwrap().push("commit");
        Ok(())
    }

    async fn rollback(&self, (): ()) -> Result<(), String> {
        self.0.lock().unwrap().push("rollback");
        Ok(())
    }
}

fn layer() -> BatchLayer {
    BatchLayer::empty().endpoint("/rpc", Rpc::default())
}

fn rpc(batch: Value) -> Request {
    post("/rpc", "text/plain; charset=utf-8", batch.to_string())
}

fn codes(response: &TestResponse) -> Value {
    assert_eq!(response.status, 207, "{response:?}");
    response.json()["slots"]
        .as_array()
        .unwrap()
        .iter()
        .map(|slot| slot["status"].clone())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_custom_format_gets_inheritance_checks_deadlines_and_reports() {
    let reports = Counter::default();
    let counter = reports.clone();
    let layer = layer()
        .timeout(secs(1))
        .on_call(move |call| _ = (call.format() == "rpc").then(|| counter.add()))
        .check_call(|call| match call.uri().path() {
            "/admin" => Err(Refusal::forbidden("no")),
            _ => Ok(()),
        });
    for (mode, layer) in modes(layer) {
        let calls = json!([
            {"to": "a", "after": 1}, {"to": "/status/204"}, {"to": "a/../admin"}, {"to": "a", "after": 2},
            {"to": "sleep/9"}, {"to": "a", "method": "no method"}, {},
        ]);
        let request = with(
            rpc(json!({"tag": 7, "token": "t", "calls": calls})),
            &[("x-a", "1")],
        );
        let response = send(&app(layer), request).await;
        assert_eq!(
            codes(&response),
            json!([200, 204, 403, 424, 504, 400, 400]),
            "{mode}"
        );
        let response = response.json();
        assert_eq!(
            response["slots"][0]["body"]["headers"],
            json!({"host": "api.test", "x-a": "1", "x-token": "t", "content-length": "0"}),
            "{mode}"
        );
        assert_eq!(
            response["slots"][2],
            json!({"status": 403, "body": {"oops": "no"}, "ours": true}),
            "{mode}"
        );
        assert_eq!(
            [&response["tag"], &response["slots"][0]["ours"]],
            [&json!(7), &json!(false)],
            "{mode}"
        );
    }
    assert_eq!(reports.get(), 21);
}

#[tokio::test]
async fn it_sets_a_root_and_ids_and_its_cookies_are_forwarded() {
    let handler = async |call: axum::Extension<CallInfo>| {
        [("set-cookie", format!("a={}", call.id().unwrap()))]
    };
    let app = Router::new()
        .route("/v1/a", axum::routing::post(handler))
        .with_batch(layer().forward_cookies());
    let response = send(&app, rpc(json!({"root": "v1", "calls": [{"to": "/a"}]}))).await;
    assert_eq!(
        (codes(&response), response.headers["set-cookie"].as_bytes()),
        (json!([200]), &b"a=id; Path=/v1"[..])
    );
}

#[tokio::test]
async fn it_cannot_switch_off_a_limit() {
    let (app, ran) = counted(layer().max_calls(3).max_request_bytes(1000));
    let (plain, grouped) = (json!({"to": "a"}), json!({"to": "a", "group": "g"}));
    for (calls, status, cause) in [
        (json!([plain, plain, plain, plain]), 400, "limit of 3"),
        (json!([{"to": "a", "size": 2000}]), 413, "expand past"),
        (
            json!([{"to": "a".repeat(1000)}]),
            413,
            "limit of 1000 bytes",
        ),
        (json!([{"to": "a", "after": 1}]), 400, "the index 1"),
        (json!([{"to": "a", "after": 0}]), 400, "cycle"),
        (json!([grouped, grouped]), 400, "no transactions"),
        (json!([grouped, plain, grouped]), 400, "not adjacent"),
    ] {
        let response = send(&app, rpc(json!({"calls": calls}))).await;
        response.assert_rejected(status, cause);
        assert!(response.json()["oops"].is_string(), "{cause:?}");
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn it_cannot_switch_off_the_csrf_check() {
    let (app, ran) = counted(layer());
    let foreign = with(
        rpc(json!({"calls": [{"to": "a"}]})),
        &[("origin", "https://other.test")],
    );

    send(&app, foreign)
        .await
        .assert_rejected(403, "another origin");
    assert_eq!(ran.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_whole_batch_can_be_one_transaction() {
    for (last, wanted, end) in [
        ("a", [200, 200], "commit"),
        ("status/409", [424, 409], "rollback"),
        ("sleep/9", [424, 504], "rollback"),
    ] {
        let format = Rpc::default();
        let app = app(BatchLayer::empty().endpoint("/rpc", format.clone()));
        let calls = json!([{"to": "a", "group": "all"}, {"to": last, "group": "all", "after": 0}]);
        assert_eq!(
            codes(&send(&app, rpc(json!({"atomic": true, "calls": calls}))).await),
            json!(wanted),
            "{last:?}"
        );
        assert_eq!(*format.0.lock().unwrap(), ["begin", end], "{last:?}");
    }
}

#[tokio::test]
async fn it_can_leave_a_request_to_the_app() {
    for (media, body) in [("text/plain", "hello"), ("application/json", "{}")] {
        assert_eq!(
            send(&app(layer()), post("/rpc", media, body)).await.json()["body"],
            body,
            "{media:?}"
        );
    }
}

#[tokio::test]
async fn a_panic_in_it_is_a_500() {
    let refusing = app(layer().check_batch(|_| Err(Refusal::forbidden("panic"))));
    let app = app(layer());
    for (app, request, cause) in [
        (
            &app,
            post("/rpc?panic", "text/plain", "{}"),
            "while reading",
        ),
        (&app, rpc(json!({})), "while reading"),
        (
            &app,
            rpc(json!({"tag": "panic", "calls": [{"to": "a"}]})),
            "the calls ran",
        ),
        (&refusing, rpc(json!({"calls": []})), "while refusing"),
    ] {
        send(app, request).await.assert_rejected(500, cause);
    }
}
