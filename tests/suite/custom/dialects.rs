//! The features that real batch formats need from `CustomFormat`.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use bytes::Bytes;
use http::{Method, Response};
use serde_json::{Value, json};
use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};
use tower_http_batch::{BatchLayer, Refusal, RouterExt};

use crate::support::store::Store;
use crate::support::*;

type Script = fn(Head<'_>, &mut CallList) -> Result<usize, Refusal>;

/// Makes the calls that its script says, for GET and PUT envelopes. It says that it may be cached.
struct Scripted(Script);

impl CustomFormat for Scripted {
    type State = ();

    fn media_types(&self) -> Vec<Mime> {
        vec![mime::APPLICATION_JSON]
    }

    fn methods(&self) -> Vec<Method> {
        vec![Method::GET, Method::PUT]
    }

    fn decode(&self, head: Head<'_>, _: Bytes, calls: &mut CallList) -> Result<(), Refusal> {
        self.0(head, calls).map(drop)
    }

    fn encode(&self, (): (), slots: Vec<Response<Bytes>>) -> Response<Bytes> {
        let slot = |slot: &Response<Bytes>| json!({"code": slot.status().as_u16(), "body": String::from_utf8_lossy(slot.body())});
        let body = Value::from_iter(slots.iter().map(slot)).to_string();
        Response::builder()
            .header("cache-control", "public, max-age=600")
            .body(body.into())
            .unwrap()
    }

    fn refuse(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        let body = json!({"at": refusal.call()}).to_string();
        Response::builder()
            .status(refusal.status())
            .body(body.into())
            .ok()
    }
}

fn layer(script: Script) -> BatchLayer {
    BatchLayer::empty().endpoint("/rpc", Scripted(script))
}

fn put() -> Request {
    with(
        alone("PUT", "/rpc"),
        &[("content-type", "application/json")],
    )
}

#[tokio::test]
async fn a_get_envelope_holds_only_reads_and_other_methods_are_the_apps() {
    let (app, ran) = counted(layer(|head, calls| {
        calls.push(Call::new("GET", &format!("/{}", head.method())))?;
        calls.push(Call::new("HEAD", "/a"))?;
        calls.push(Call::new("DELETE", "/a"))?;
        calls.push(Call::new("GET", "/a").header("x-http-method-override", "DELETE"))?;
        calls.push(Call::deferred([0], |_| Call::new("POST", "/a")))
    }));
    let response = send(
        &app,
        with(alone("GET", "/rpc"), &[("sec-fetch-site", "cross-site")]),
    )
    .await;
    assert_eq!(
        (response.codes(), ran.get()),
        (vec![200, 200, 405, 405, 405], 2)
    );
    assert_eq!(response.inner(0)["uri"], "/GET");
    assert_eq!(send(&app, put()).await.codes(), [200; 5]);
    assert_eq!(
        send(&app, post("/rpc", "application/json", ""))
            .await
            .json()["method"],
        "POST"
    );
}

#[tokio::test]
async fn its_response_to_a_get_is_no_more_cacheable_than_its_calls() {
    for (of_call, wanted) in [
        ("private, max-age=5", "private, max-age=5"),
        ("max-age=9000", "max-age=600"),
        ("", "max-age=0"),
    ] {
        let routes = Router::new().route(
            "/a",
            axum::routing::get(async move || [("cache-control", of_call)]),
        );
        let app = routes.with_batch(layer(|_, calls| calls.push(Call::new("GET", "/a"))));
        assert_eq!(
            send(&app, alone("GET", "/rpc")).await.headers["cache-control"],
            wanted,
            "{of_call:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn calls_can_run_in_order_past_a_failure() {
    let ended = Arc::new(Mutex::new(Vec::new()));
    let report = Arc::clone(&ended);
    let layer = layer(|_, calls| {
        calls.in_order();
        calls.push(Call::new("GET", "/sleep/2"))?;
        calls.push(Call::new("GET", "/status/409"))?;
        calls.push(Call::new("GET", "/sleep/1"))
    });
    let app = app(layer.on_call(move |call| report.lock().unwrap().push(call.index())));
    assert_eq!(send(&app, put()).await.codes(), [200, 409, 200]);
    assert_eq!(*ended.lock().unwrap(), [0, 1, 2]);
}

#[tokio::test]
async fn what_is_the_envelopes_alone_stays_out_of_calls_unless_it_is_pinned() {
    let layer = layer(|_, calls| {
        calls.own_parameter("input data");
        calls.push(
            Call::new("GET", "/a")
                .without_header("X-Mode")
                .without_header("x-user")
                .without_header("host"),
        )?;
        calls.push(
            Call::new("GET", "/a")
                .without_header("x-mode")
                .header("X-Mode", "own"),
        )?;
        calls.push(
            Call::deferred([0], |_| Call::new("GET", "/a"))
                .without_header("x-mode")
                .header("x-early", "1"),
        )
    });
    let request = with(
        alone("GET", "/rpc?input+data=1&lang=de"),
        &[("x-mode", "all"), ("x-user", "ada")],
    );
    let response = send(&app(layer.pin_header("x-user")), request).await;
    assert_eq!(response.inner(0)["uri"], "/a?lang=de");
    assert_eq!(
        response.inner(0)["headers"],
        json!({"host": "api.test", "x-user": "ada"})
    );
    assert_eq!(response.inner(1)["headers"]["x-mode"], "own");
    assert_eq!(
        response.inner(2)["headers"],
        json!({"host": "api.test", "x-user": "ada", "x-early": "1"})
    );
}

#[tokio::test]
async fn a_deferred_call_is_made_from_its_parents_responses_and_cannot_set_pinned_headers() {
    let layer = layer(|_, calls| {
        let joined = |responses: &[Response<Bytes>]| {
            let body = Vec::from_iter(
                responses
                    .iter()
                    .flat_map(|response| response.body().to_vec()),
            );
            Call::new("POST", "/a").header("host", "forged").body(body)
        };
        calls.push(Call::deferred([2, 1], joined))?;
        calls.push(Call::new("POST", "/mirror").body("one"))?;
        calls.push(Call::new("POST", "/mirror").body("two"))
    });
    for (mode, layer) in modes(layer) {
        let response = send(&app(layer), put()).await;

        assert_eq!(response.codes(), [200; 3], "{mode}");
        let made = response.inner(0);
        assert_eq!(
            [&made["body"], &made["headers"]["host"]],
            ["twoone", "api.test"],
            "{mode}"
        );
    }
}

#[tokio::test]
async fn a_deferred_call_passes_the_checks_and_limits_of_any_call() {
    let layer = layer(|_, calls| {
        calls.push(Call::new("POST", "/status/409"))?;
        calls.push(Call::new("POST", "/a"))?;
        calls.push(Call::deferred([1, 0], |_| unreachable!()))?;
        calls.push(Call::deferred([1], |_| panic!("the format fails")))?;
        calls.push(Call::deferred([1], |_| Call::new("GET", "/admin")))?;
        calls.push(Call::deferred([1], |_| {
            Call::new("POST", "/a").body(vec![0; 2000])
        }))?;
        calls.push(Call::deferred([1], |_| Call::new("GET", "/rpc")))?;
        calls.push(Call::deferred([1], |_| {
            Call::new("GET", "/a").group("too late")
        }))
    });
    let layer = layer
        .max_request_bytes(1000)
        .check_batch(|batch| {
            assert_eq!((batch.size(), batch.calls().len()), (8, 2));
            Ok(())
        })
        .check_call(|call| match call.uri().path() {
            "/admin" => Err(Refusal::forbidden("not in a batch")),
            _ => Ok(()),
        });
    for (mode, layer) in modes(layer) {
        let response = send(&app(layer), put()).await;

        assert_eq!(
            response.codes(),
            [409, 200, 424, 500, 403, 413, 400, 500],
            "{mode}"
        );
        for slot in 2..8 {
            assert_eq!(response.inner(slot)["at"], slot, "{mode}");
        }
    }
}

#[tokio::test]
async fn groups_with_deferred_calls_use_the_layers_transactions() {
    let layer = layer(|_, calls| {
        calls.push(Call::new("POST", "/in/201").group("kept"))?;
        calls.push(Call::deferred([0], |_| Call::new("POST", "/in/201")).group("kept"))?;
        calls.push(Call::new("POST", "/in/201").group("undone"))?;
        calls.push(Call::deferred([2], |_| panic!("the format fails")).group("undone"))
    });
    let store = Store::default();
    let response = send(&store.app(layer.clone().transactions(store.clone())), put()).await;
    assert_eq!(
        (response.codes(), store.rows()),
        (vec![201, 201, 424, 500], vec![0, 1])
    );
    send(&store.app(layer), put())
        .await
        .assert_rejected(400, r#"{"at":0}"#);
}

#[tokio::test]
async fn a_rejection_of_the_batch_says_which_call_it_is_about_if_any() {
    let layer = layer(|_, calls| {
        calls.push(Call::new("GET", "/a"))?;
        calls.push(Call::deferred([7], |_| unreachable!()))
    });
    send(&app(layer.clone()), put())
        .await
        .assert_rejected(400, r#"{"at":1}"#);
    send(&app(layer.max_calls(1)), put())
        .await
        .assert_rejected(400, r#"{"at":null}"#);
}
