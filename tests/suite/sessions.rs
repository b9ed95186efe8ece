//! Cookies that calls set.

use axum::Router;
use axum::extract::Path;
use axum::response::AppendHeaders;
use axum::routing::{get, post as on_post};
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use crate::support::*;

#[tokio::test]
async fn a_login_in_a_batch_lasts() {
    let log_in = async |session: Session| session.insert("user", "ada").await.unwrap();
    let me = async |session: Session| {
        session
            .get::<String>("user")
            .await
            .unwrap()
            .unwrap_or_default()
    };
    let routes = Router::new()
        .route("/login", on_post(log_in))
        .route("/me", get(me));
    let sessions = || SessionManagerLayer::new(MemoryStore::default());
    for app in [
        routes
            .clone()
            .layer(sessions())
            .with_batch(BatchLayer::new().forward_cookies()),
        routes.with_batch(BatchLayer::new()).layer(sessions()),
    ] {
        let answer = send(&app, batch("/batch", ["POST /login"])).await;
        assert!(!answer.text().contains("HttpOnly"));
        let cookie = answer.headers["set-cookie"].to_str().unwrap();
        let cookie = [("cookie", cookie.split(';').next().unwrap())];
        assert_eq!(
            send(&app, with(alone("GET", "/me"), &cookie)).await.text(),
            "ada"
        );
        let again = send(&app, with(batch("/batch", ["GET /me"]), &cookie)).await;
        assert_eq!(again.parts()[0].text(), "ada");
    }
}

#[tokio::test(start_paused = true)]
async fn forwarded_cookies_leave_their_slots_in_call_order() {
    let set = async |Path(n): Path<u64>| {
        tokio::time::sleep(secs(n)).await;
        AppendHeaders([
            ("set-cookie", format!("a={n}")),
            ("set-cookie", format!("b={n}")),
        ])
    };
    let routes = Router::new().route("/{n}", get(set));
    for layer in modes(BatchLayer::new().forward_cookies()) {
        let app = routes.clone().with_batch(layer);
        let json =
            json!([{"relative_url": "2", "omit_response_on_success": true}, {"relative_url": "1"}]);
        for request in [batch("/batch", ["GET /2", "GET /1"]), json_batch(json)] {
            let answer = send(&app, request).await;
            let cookies = Vec::from_iter(answer.headers.get_all("set-cookie"));
            assert_eq!(cookies, ["a=2", "b=2", "a=1", "b=1"]);
            assert!(!answer.text().contains("Cookie"));
        }
    }
    let answer = send(
        &routes.with_batch(BatchLayer::new()),
        batch("/batch", ["GET /1"]),
    )
    .await;
    assert!(!answer.headers.contains_key("set-cookie"));
    assert_eq!(answer.parts()[0].headers["set-cookie"], "a=1");
}
