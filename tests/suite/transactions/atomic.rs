//! Atomic batches in every format, and what the slots of a failed group show.

use axum::Router;
use axum::extract::Request;
use serde_json::json;
use tower_http_batch::{BatchLayer, Refusal};

use crate::support::formats::{ALL, Format, WITH_HEADS, every_format};
use crate::support::store::Store;
use crate::support::*;

fn atomic(request: Request) -> Request {
    with(request, &[("isolation", "snapshot")])
}

async fn send_atomic(app: &Router, format: Format, targets: &[&str]) -> Vec<TestResponse> {
    let calls = Vec::from_iter(targets.iter().map(|target| (*target, &[][..])));
    format.slots(&send(app, atomic(format.post(format.write(&calls)))).await)
}

#[tokio::test]
async fn the_header_makes_a_batch_all_or_nothing_in_every_format_and_mode() {
    for format in ALL {
        for header in [("isolation", "snapshot"), ("odata-isolation", "Snapshot")] {
            let store = Store::default();
            for (mode, layer) in modes(every_format().transactions(store.clone())) {
                store.clear();
                let app = store.app(layer);
                let failed = send(&app, with(format.post(format.calls(4)), &[header])).await;
                assert_eq!(store.rows(), [0; 0], "{format:?}");
                assert_eq!(
                    failed.text().matches("it was rolled back").count(),
                    2,
                    "{format:?}, {header:?}, {mode}"
                );
                send(&app, with(format.post(format.calls(2)), &[header])).await;
                assert_eq!(store.rows(), [0, 1], "{format:?}");
            }
        }
    }
}

#[tokio::test]
async fn with_no_hook_an_atomic_batch_is_rejected_and_nothing_runs() {
    // OData's endpoint has `groups_without_rollback`.
    let (app, ran) = counted(every_format());
    for format in ALL {
        let status = if format.is_odata() {
            412
        } else {
            format.bad_batch()
        };
        let response = send(&app, atomic(format.post(format.calls(1)))).await;
        response.assert_rejected(status, "has no transactions");
        let mistyped = with(format.post(format.calls(1)), &[("isolation", "snapshop")]);
        send(&app, mistyped)
            .await
            .assert_rejected(format.bad_batch(), "snapshop");
    }
    assert_eq!(ran.get(), 0);
}

/// Returns a JSON batch of four calls for each way of writing the field `atomic`.
fn batches_with_atomic_field() -> [(&'static str, Request); 4] {
    let list = Format::Json.calls(4);
    let json = |uri, body| post(uri, "application/json", body);
    [
        (
            "in the object",
            json("/batch", format!(r#"{{"atomic":true,"batch":{list}}}"#)),
        ),
        (
            "capitalised, after the list",
            json("/batch", format!(r#"{{"batch":{list},"Atomic":"True"}}"#)),
        ),
        (
            "in the query, against the object",
            json(
                "/batch?atomic=1",
                format!(r#"{{"batch":{list},"atomic":false}}"#),
            ),
        ),
        (
            "in the form",
            post("/batch", FORM, format!("batch={list}&atomic=true")),
        ),
    ]
}

#[tokio::test]
async fn the_field_may_appear_in_the_object_the_form_or_the_query() {
    let store = Store::default();
    let app = store.app(BatchLayer::new().transactions(store.clone()));
    for (case, request) in batches_with_atomic_field() {
        assert_eq!(
            send(&app, request).await.codes(),
            [424, 424, 409, 424],
            "{case}"
        );
    }
    assert_eq!(store.rows(), [0; 0]);
}

#[tokio::test]
async fn the_field_is_rejected_if_there_are_no_transactions() {
    let store = Store::default();
    for (_, request) in batches_with_atomic_field() {
        let response = send(&store.app(BatchLayer::new()), request).await;
        response.assert_rejected(400, "AtomicNotSupported");
    }
    assert_eq!(store.rows(), [0; 0]);
}

#[tokio::test]
async fn an_unknown_way_to_ask_for_a_transaction_is_rejected() {
    let store = Store::default();
    let app = store.app(BatchLayer::new().transactions(store.clone()));
    for (body, cause) in [
        (
            json!({"atomic": "yes", "batch": [{"relative_url": "a"}]}),
            "true or false",
        ),
        (
            json!([{"relative_url": "a", "atomicityGroup": "g"}]),
            "`atomicityGroup` is not supported",
        ),
        (
            json!([{"relative_url": "a", "atomic": true}]),
            "`atomic` is not supported",
        ),
    ] {
        send(&app, json_batch(body))
            .await
            .assert_rejected(400, cause);
    }
    assert_eq!(store.rows(), [0; 0]);
}

#[tokio::test]
async fn calls_run_in_order_with_parents_first() {
    let store = Store::default();
    let app = store.app(BatchLayer::new().transactions(store.clone()));
    let calls = json!([
        {"relative_url": "in/200"},
        {"relative_url": "in/200", "depends_on": "late"},
        {"relative_url": "in/200"},
        {"relative_url": "in/200", "name": "late"},
    ]);
    let response = send(&app, atomic(json_batch(calls))).await;
    assert_eq!(
        (response.codes(), store.rows()),
        (vec![200, 200, 200, 0], vec![0, 3, 1, 2])
    );
}

#[tokio::test]
async fn a_call_that_the_layer_rejects_fails_the_whole_batch() {
    let store = Store::default();
    let check = |call: &http::Request<_>| match call.uri().path() {
        "/in/202" => Err(Refusal::forbidden("not this one")),
        _ => Ok(()),
    };
    let app = store.app(every_format().transactions(store.clone()).check_call(check));
    for &format in WITH_HEADS {
        for (target, status) in [("/in/202", 403), ("http://other.test/in/200", 400)] {
            let slots = send_atomic(&app, format, &["/out/201", target, "/in/201"]).await;
            assert_eq!(statuses(slots), [424, status, 424], "{format:?}");
        }
    }
    assert_eq!(store.rows(), [0; 0]);
}

#[tokio::test]
async fn a_write_that_took_no_part_keeps_its_response_and_is_logged() {
    for &format in WITH_HEADS {
        let (store, logs) = (Store::default(), Logs::capture());
        let app = store.app(every_format().transactions(store.clone()));
        let slots = send_atomic(&app, format, &["/in/201", "/out/201", "/in/409"]).await;
        assert_eq!(
            (statuses(slots), store.rows()),
            (vec![424, 201, 409], vec![1]),
            "{format:?}"
        );
        let logs = logs.finish();
        assert_eq!(logs.matches("WARN").count(), 1, "{format:?}: {logs}");
        assert!(logs.contains("another pool"), "{format:?}");
    }
}

#[tokio::test]
async fn a_redirect_rolls_back_and_says_so_and_a_read_may_respond_with_304() {
    let store = Store::default();
    let app = store.app(every_format().transactions(store.clone()));
    for &format in WITH_HEADS {
        let slots = send_atomic(&app, format, &["/in/201", "/in/303"]).await;
        slots[0].assert_rejected(424, "rolled back");
        slots[1].assert_rejected(424, "it answered 303");
    }
    let response = send(&app, atomic(batch("/batch", ["PUT /in/304"]))).await;
    assert_eq!((response.statuses(), store.rows()), (vec![424], vec![]));
    let response = send(
        &app,
        atomic(batch("/batch", ["GET /in/304", "PUT /in/200"])),
    )
    .await;
    assert_eq!(
        (response.statuses(), store.rows()),
        (vec![304, 200], vec![0, 1])
    );
}

#[cfg(feature = "odata")]
mod odata {
    use tower_http_batch::format::OData;

    use super::*;

    fn at(format: OData) -> BatchLayer {
        BatchLayer::empty().endpoint("/$batch", format)
    }

    #[tokio::test]
    async fn a_formats_own_setting_wins_for_its_groups() {
        let (own, layers) = (Store::default(), Store::default());
        let failing = || {
            post(
                "/$batch",
                MIXED,
                change_set(&["POST in/201", "POST in/409"]),
            )
        };
        let good = || {
            post(
                "/$batch",
                MIXED,
                change_set(&["POST in/201", "POST in/201"]),
            )
        };
        let app = |format| layers.app(at(format).transactions(layers.clone()));
        send(&app(OData::new().transactions(own.clone())), good()).await;
        send(&app(OData::new().transactions(own.clone())), atomic(good())).await;
        send(&app(OData::new()), failing()).await;
        send(
            &app(OData::new().groups_without_rollback()),
            atomic(failing()),
        )
        .await;
        assert_eq!((own.rows().len(), layers.rows().len()), (4, 0));
        send(&app(OData::new().groups_without_rollback()), failing()).await;
        assert_eq!(layers.rows(), [0, 1]);
    }

    #[tokio::test]
    async fn the_one_part_of_a_failed_change_set_counts_what_stays() {
        for (calls, status, stays) in [
            (
                ["POST out/201", "POST in/201", "POST in/409"],
                409,
                Some("1"),
            ),
            (
                ["POST in/201", "POST out/303", "POST in/201"],
                424,
                Some("1"),
            ),
            (["POST in/201", "POST in/303", "POST in/201"], 424, None),
            (["GET in/304", "POST in/201", "POST in/409"], 409, None),
        ] {
            let store = Store::default();
            let app = store.app(at(OData::new()).transactions(store.clone()));
            let parts = send(&app, post("/$batch", MIXED, change_set(&calls)))
                .await
                .parts();
            let counted = parts[0].headers.get("calls-not-rolled-back");
            let counted = counted.map(|count| count.to_str().unwrap());
            assert_eq!((parts[0].status, counted), (status, stays), "{calls:?}");
            assert_eq!(
                store.rows().len(),
                usize::from(stays.is_some()),
                "status {status:?}"
            );
        }
        let store = Store::default();
        let app = store.app(at(OData::new()).transactions(store.clone()));
        let set = change_set(&["GET in/304", "POST in/201"]);
        let parts = send(&app, post("/$batch", MIXED, set)).await.parts();
        assert_eq!(parts[0].statuses(), [304, 201]);
    }

    #[tokio::test]
    async fn change_sets_are_part_of_the_one_transaction_and_the_cause_is_shown() {
        let store = Store::default();
        let app = store.app(at(OData::dataverse()).transactions(store.clone()));
        let body = change_set(&["POST in/201", "POST in/201"]);
        let body = body.replace("--b--\r\n", &multipart_body(["POST in/409"]));
        let mut answer = send(&app, atomic(post("/$batch", MIXED, body))).await;
        assert_eq!(std::mem::replace(&mut answer.status, 200), 409);
        assert_eq!((answer.statuses(), store.rows()), (vec![424, 409], vec![]));
    }

    #[tokio::test]
    async fn the_field_counts_in_odatas_json_too() {
        let body = json!({"atomic": true, "requests": [{"method": "post", "url": "a"}]});
        let request = Format::ODataJson.post(body.to_string());
        send(&app(every_format()), request)
            .await
            .assert_rejected(412, "atomic");
    }
}

#[cfg(all(feature = "client", feature = "odata"))]
mod client {
    use tower_http_batch::client::{BatchRequest, GatherLayer};

    use super::*;

    #[tokio::test]
    async fn an_atomic_batch_is_rolled_back_whole_and_never_split() {
        let store = Store::default();
        let app = store.app(every_format().transactions(store.clone()));
        for (case, batch) in [
            ("multipart", BatchRequest::multipart("/batch")),
            ("JSON", BatchRequest::json("/batch")),
            ("OData JSON", BatchRequest::odata("/$batch")),
            ("OData multipart", BatchRequest::odata_multipart("/$batch")),
        ] {
            let batch = batch.atomic().post("/in/201", ()).post("/in/409", ());
            let answers = batch.clone().send(app.clone()).await.unwrap();
            assert_eq!(
                [answers[0].status(), answers[1].status()],
                [424, 409],
                "{case}"
            );
            let error = batch.max_calls(1).send(app.clone()).await.unwrap_err();
            assert!(
                error.to_string().contains("have to be in one batch"),
                "{case}"
            );
            assert!(!error.may_have_run(), "{case}");
        }
        assert_eq!(store.rows(), [0; 0]);
    }

    #[test]
    #[should_panic = "cannot be gathered into atomic batches"]
    fn strangers_are_not_gathered_into_an_atomic_batch() {
        let _ = GatherLayer::new(BatchRequest::json("/batch").atomic());
    }
}
