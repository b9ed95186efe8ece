//! The app's own checks of calls and batches.

use http::StatusCode;
use serde_json::json;
use tower_http_batch::{BatchLayer, Refusal};

use crate::support::*;

/// Returns a layer whose check denies `/admin`, and panics at `/boom`.
fn denying_admin() -> BatchLayer {
    BatchLayer::new().check_call(|call| match call.uri().path() {
        "/admin" => Err(Refusal::forbidden("no \"admin\"")),
        "/boom" => panic!("in a check"),
        _ => Ok(()),
    })
}

#[tokio::test]
async fn the_call_check_sees_the_resolved_path() {
    let (app, calls) = counted(denying_admin());

    let response = send(
        &app,
        batch(
            "/batch",
            [
                "GET /a/%2e%2e/admin",
                "GET http://api.test/admin",
                "GET /boom",
                "GET /a",
            ],
        ),
    )
    .await;
    assert_eq!(
        (response.statuses(), calls.get()),
        (vec![403, 403, 500, 200], 1)
    );
    assert_eq!(
        response.parts()[0].json()["error"]["message"],
        "no \"admin\""
    );
}

#[tokio::test]
async fn the_call_check_sees_the_values_of_references() {
    let app = app(denying_admin());
    let chain = json!([{"name": "p", "method": "POST", "relative_url": "mirror", "body": ["admin"]}, {"relative_url": "{result=p:$[0]}"}]);
    assert_eq!(send(&app, json_batch(chain)).await.codes(), [0, 403]);
}

#[tokio::test]
async fn the_batch_check_sees_all_calls_and_rejects_with_its_own_status() {
    let (app, calls) = counted(BatchLayer::new().check_batch(|batch| {
        let message = format!(
            "{} {} {}",
            batch.size(),
            batch.calls()[1].uri(),
            batch.envelope().uri
        );
        Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, message)
            .with_header(http::header::RETRY_AFTER, 5.into()))
    }));
    let response = send(&app, batch("/batch?k", ["GET a", "bad", "GET b"])).await;
    response.assert_rejected(429, "3 /b?k /batch?k");
    assert_eq!(
        (response.headers["retry-after"].as_bytes(), calls.get()),
        (&b"5"[..], 0)
    );
}

#[tokio::test]
async fn a_batch_that_passes_its_check_runs_as_it_would_without_one() {
    let kept = std::sync::Mutex::new(Vec::new());
    let keeping = BatchLayer::new().check_batch(move |batch| {
        kept.lock().unwrap().push(batch.clone());
        Ok(())
    });
    let call = |url| json!({"method": "POST", "relative_url": url, "body": "a=1"});
    let parent = json!({"name": "p", "relative_url": "a"});
    for calls in [
        json!([call("a"), call("http://other.test/"), call("b")]),
        json!([
            call("{result=p:$.method}"),
            call("http://other.test/"),
            parent
        ]),
    ] {
        let plain = send(&app(BatchLayer::new()), json_batch(calls.clone())).await;
        assert_eq!(plain.codes()[..2], [200, 400], "{calls:?}");
        for (case, layer) in [
            (
                "a check that only passes",
                BatchLayer::new().check_batch(|_| Ok(())),
            ),
            ("a check that keeps the batch", keeping.clone()),
        ] {
            let checked = send(&app(layer), json_batch(calls.clone())).await;
            assert_eq!(checked.text(), plain.text(), "{calls:?}, {case}");
        }
    }
}
