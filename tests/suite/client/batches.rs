//! The batch client.

use http::Request;
use serde_json::json;
use tower_http_batch::client::{AnswerExt, BatchRequest, JsonBody};
use tower_http_batch::{BatchLayer, format::OData};

use super::shop;
use crate::support::*;

fn layer() -> BatchLayer {
    BatchLayer::new().endpoint("/$batch", OData::new().groups_without_rollback())
}

/// Returns an empty batch in each format, with the format's name, for the server at `base`.
fn each_format_at(base: &str) -> [(&'static str, BatchRequest); 4] {
    [
        (
            "multipart",
            BatchRequest::multipart(format!("{base}/batch")),
        ),
        ("JSON", BatchRequest::json(format!("{base}/batch"))),
        ("OData JSON", BatchRequest::odata(format!("{base}/$batch"))),
        (
            "OData multipart",
            BatchRequest::odata_multipart(format!("{base}/$batch")),
        ),
    ]
}

fn each_format() -> [(&'static str, BatchRequest); 4] {
    each_format_at("")
}

#[tokio::test]
async fn responses_are_found_in_order_and_by_id() {
    for (format, batch) in each_format() {
        let batch = batch.get("/status/404").call_with_id(
            "1",
            Request::post("/mirror").body(json!({"a": "☃"})).unwrap(),
        );
        let responses = batch
            .header("x-a", "outer")
            .get("/a")
            .send(app(layer()))
            .await
            .unwrap();
        assert_eq!(responses[0].status(), 404, "{format}");
        assert_eq!(responses["1"].body(), r#"{"a":"☃"}"#, "{format}");
        assert_eq!(
            responses[1].headers()["content-type"],
            "application/json",
            "{format}"
        );
        assert!(
            format!("{responses:?}").starts_with(
                r#"[GET /status/404 -> 404 Not Found , 1: POST /mirror -> 200 OK {"a":"☃"}"#
            ),
            "{format}"
        );
        assert!(
            String::from_utf8_lossy(responses[2].body()).contains(r#""x-a":"outer""#),
            "{format}"
        );
    }
}

/// Returns a batch of five calls in each format.
fn five_calls() -> [(&'static str, BatchRequest); 4] {
    let add = |batch: BatchRequest, code| batch.get(format!("/status/{code}"));
    each_format().map(|(format, batch)| (format, (200..205).fold(batch, add)))
}

#[tokio::test]
async fn more_calls_than_the_clients_limit_go_in_several_batches() {
    for (format, batch) in five_calls() {
        let slots = batch
            .max_calls(2)
            .send(app(layer().max_calls(2)))
            .await
            .unwrap();

        let statuses = Vec::from_iter(slots.iter().map(|slot| slot.unwrap().status().as_u16()));
        assert_eq!(statuses, [200, 201, 202, 203, 204], "{format}");
    }
}

#[tokio::test]
async fn more_calls_than_the_servers_limit_give_its_rejection() {
    for (format, batch) in five_calls() {
        let error = batch.send(app(layer().max_calls(2))).await.unwrap_err();

        assert_eq!(error.refusal().unwrap().status(), 400, "{format}");
        assert!(format!("{error:?}").contains("limit of 2"), "{format}");
    }
}

#[tokio::test]
async fn an_error_keeps_the_responses_of_the_earlier_batches() {
    for (format, batch) in five_calls() {
        let only_pairs = layer().check_batch(|batch| {
            (batch.size() == 2)
                .then_some(())
                .ok_or(tower_http_batch::Refusal::forbidden("odd"))
        });

        let error = batch.max_calls(2).send(app(only_pairs)).await.unwrap_err();

        assert_eq!(error.answered().len(), 4, "{format}");
    }
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "GET /sleep/9 -> not answered")]
async fn a_call_that_has_no_response_is_plain_to_see() {
    let responses = BatchRequest::json("/batch")
        .get("/sleep/9")
        .send(app(layer().timeout(secs(1))))
        .await
        .unwrap();
    assert!(responses.get(0).is_none());
    responses[0].status();
}

#[tokio::test]
async fn a_mistake_is_named_and_nothing_is_sent() {
    let (app, ran) = counted(layer());
    let start = || BatchRequest::json("/batch").max_calls(1).get("/a");
    for (batch, cause) in [
        (start().get("/a b"), "not a URI"),
        (start().header("a b", "1"), "header"),
        (
            start().call_with_id("a\r\nb", Request::new(())),
            "control character",
        ),
        (start().call(Request::new(vec![0xFF])), "not UTF-8"),
    ] {
        assert!(
            batch
                .send(app.clone())
                .await
                .unwrap_err()
                .to_string()
                .contains(cause),
            "{cause:?}"
        );
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn hyper_and_reqwest_carry_batches() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let base = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app(layer())).into_future());
    for (case, batch) in each_format_at(&base) {
        let batch = batch.get("/status/201");
        let hyper =
            hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new())
                .build_http();
        assert_eq!(
            tokio::spawn(batch.clone().send(hyper))
                .await
                .unwrap()
                .unwrap()[0]
                .status(),
            201,
            "{case}"
        );

        let request = batch
            .to_request()
            .unwrap()
            .map(reqwest::Body::wrap)
            .try_into()
            .unwrap();
        let response = reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .execute(request)
            .await
            .unwrap();
        assert_eq!(
            batch.read(http::Response::from(response)).await.unwrap()[0].status(),
            201,
            "{case}"
        );
    }
}

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Item {
    name: String,
}

#[tokio::test]
async fn each_method_has_a_shorthand_and_bodies_are_typed_both_ways() {
    let item = || Item { name: "☃".into() };
    for (format, batch) in each_format() {
        let batch = batch
            .post("/mirror", JsonBody(item()))
            .put("a", "text")
            .patch("a/b", json!(1))
            .delete("/a");
        let responses = batch
            .call_header("x-a", "1")
            .get("/status/500")
            .send(app(layer()))
            .await
            .unwrap();
        assert_eq!(responses[0].json::<Item>().unwrap(), item(), "{format}");
        assert_eq!(responses[0].text().unwrap(), r#"{"name":"☃"}"#, "{format}");
        let seen = [1, 2, 3].map(|slot| responses[slot].json::<serde_json::Value>().unwrap());
        assert_eq!(
            seen.each_ref().map(|seen| &seen["method"]),
            ["PUT", "PATCH", "DELETE"],
            "{format}"
        );
        assert_eq!(
            [
                &seen[0]["body"],
                &seen[1]["uri"],
                &seen[2]["headers"]["x-a"]
            ],
            ["text", "/a/b", "1"],
            "{format}"
        );
    }
}

#[tokio::test]
async fn a_body_of_the_wrong_type_gives_an_error_that_shows_the_call() {
    for (format, batch) in each_format() {
        let slots = batch.delete("/a").send(app(layer())).await.unwrap();

        let error = format!("{:?}", slots[0].json::<Item>().unwrap_err());

        for shown in [
            "DELETE /a",
            "Item",
            "missing field `name`",
            "200 OK",
            r#""method":"DELETE""#,
        ] {
            assert!(error.contains(shown), "{format}: {error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_can_wait_for_another_and_does_not_run_if_that_fails() {
    let [_, json, odata, odata_multipart] = each_format();
    for (case, batch) in [json, odata, odata_multipart] {
        let start = tokio::time::Instant::now();
        let chain = batch
            .clone()
            .get("/sleep/1")
            .id("a")
            .get("/sleep/1")
            .id("b")
            .get("/sleep/5")
            .after("a")
            .after("b");
        assert_eq!(
            chain.send(app(layer())).await.unwrap()[2].status(),
            200,
            "{case}"
        );
        assert!(start.elapsed() >= secs(6), "{case}");

        let (app, ran) = counted(layer());
        let responses = batch
            .get("/status/409")
            .id("a")
            .delete("/a")
            .after("a")
            .send(app)
            .await
            .unwrap();
        assert!(
            responses
                .get(1)
                .is_none_or(|response| response.status() == 424),
            "{case}"
        );
        assert_eq!(ran.get(), 1, "{case}");
    }
}

#[tokio::test]
async fn a_call_can_refer_to_its_parents_response() {
    use tower_http_batch::RouterExt;
    let batch = BatchRequest::json("/batch")
        .post("/items", json!({"name": "kettle"}))
        .id("new");
    let responses = batch
        .get("/items/{result=new:$.id}")
        .send(shop::app().with_batch(layer()))
        .await
        .unwrap();
    assert_eq!(responses[1].json::<Item>().unwrap().name, "kettle");

    let [_, _, odata, odata_multipart] = each_format();
    for (case, batch) in [odata, odata_multipart] {
        let responses = batch
            .get("Items(1)")
            .id("item")
            .get("$item/Parts")
            .send(app(layer()))
            .await
            .unwrap();
        assert!(
            responses[1].text().unwrap().contains("/Items(1)/Parts"),
            "{case}"
        );
    }
}

#[tokio::test]
async fn a_group_stands_or_falls_together() {
    let [_, _, in_json, in_parts] = each_format().map(|(_, batch)| batch);
    for (case, batch, wanted) in [
        ("OData JSON", in_json, [200, 409, 424, 200, 201, 204]),
        ("OData multipart", in_parts, [0, 409, 0, 200, 201, 204]),
    ] {
        let failing = batch
            .get("a")
            .group("1")
            .get("status/409")
            .group("1")
            .get("a")
            .group("1");
        let batch = failing
            .get("a")
            .get("status/201")
            .group("g")
            .get("status/204")
            .group("g");
        let responses = batch.send(app(layer())).await.unwrap();
        let codes = responses
            .iter()
            .map(|response| response.map_or(0, |response| response.status().as_u16()));
        assert_eq!(Vec::from_iter(codes), wanted, "{case}");
    }
}

#[tokio::test]
async fn what_a_format_cannot_say_is_an_error_and_nothing_is_sent() {
    let (app, ran) = counted(layer());
    let [google, json, odata, parts] = each_format().map(|(_, batch)| batch.get("/a").id("p"));
    for (batch, cause) in [
        (
            google.clone().get("/b").after("p"),
            "call 2: this format cannot say that it depends",
        ),
        (google.post("/b", "{result=p:$.id}"), "takes a value"),
        (odata.clone().get("/{result=p:$.id}"), "takes a value"),
        (json.clone().get("$p/b"), "refers to another's entity"),
        (json.clone().group("g"), "in a group"),
        (
            json.clone().get("/b").after("q"),
            "no call before it has the id",
        ),
        (
            json.get("/b").after("p").max_calls(1),
            "have to be in one batch",
        ),
        (
            odata.group("g").get("b").get("c").group("g"),
            "not adjacent",
        ),
        (
            parts
                .header("prefer", "continue-on-error")
                .get("b")
                .after("p"),
            "continue-on-error",
        ),
        (BatchRequest::json("/batch").id("p"), "there is none yet"),
    ] {
        let error = batch.send(app.clone()).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{cause:?}: {error}");
        assert!(!error.may_have_run(), "{cause:?}: {error}");
    }
    assert_eq!(ran.get(), 0);
}

#[test]
fn splitting_keeps_linked_calls_together() {
    let batch = BatchRequest::json("/batch")
        .max_calls(3)
        .get("/0")
        .get("/1")
        .get("/2")
        .id("p");
    let batches = batch.get("/3").get("/{result=p:$}").get("/5").split();
    let count = |batch: &BatchRequest| {
        let body = block_on(read(http::Response::new(
            batch.to_request().unwrap().into_body(),
        )));
        body.json()["batch"].as_array().unwrap().len()
    };
    assert_eq!(Vec::from_iter(batches.iter().map(count)), [2, 3, 1]);
}

#[tokio::test]
async fn text_that_looks_like_base64_arrives_as_it_is_at_graphs_preset() {
    let app = app(BatchLayer::empty().endpoint("/$batch", OData::graph()));
    for (media, body) in [
        ("text/plain", "hello"),
        ("text/plain", "aGVsbG8="),
        ("application/json", "\"e30=\""),
    ] {
        let batch = BatchRequest::odata("/$batch")
            .put("/a", body)
            .call_header("content-type", media);
        let responses = batch.send(app.clone()).await.unwrap();
        assert_eq!(
            responses[0].json::<serde_json::Value>().unwrap()["body"],
            body,
            "{media:?}"
        );
    }
}

#[test]
fn the_client_rejects_a_target_with_a_fragment() {
    let error = BatchRequest::json("/batch")
        .delete("/channels/#general")
        .to_request()
        .unwrap_err();
    assert!(error.to_string().contains("%23"));
}

#[test]
fn the_client_finds_references_as_the_server_does() {
    let parent = BatchRequest::odata("/v2/$batch")
        .max_calls(2)
        .get("a")
        .post("Orders", ())
        .id("1");
    for (case, child) in [
        ("in an absolute path", parent.clone().get("/v2/$1/Lines")),
        ("in a full URL", parent.clone().get("http://api.test/v2/$1")),
        (
            "in the body",
            parent.clone().post(
                "Lines",
                serde_json::json!({"Order": {"__metadata": {"uri": "$1"}}}),
            ),
        ),
    ] {
        let batches = child.split();
        assert!(format!("{:?}", batches[1]).contains("Orders"), "{case}");
    }
}
