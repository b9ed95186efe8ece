//! Cookies that calls set.

use axum::Router;
use axum::extract::Path;
use axum::response::AppendHeaders;
use axum::routing::{get, post as on_post};
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};
use tower_sessions::session::{Id, Record};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer, SessionStore, session_store};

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
    for (case, app) in [
        (
            "sessions inside",
            routes
                .clone()
                .layer(sessions())
                .with_batch(BatchLayer::new().forward_cookies()),
        ),
        (
            "sessions outside",
            routes.with_batch(BatchLayer::new()).layer(sessions()),
        ),
    ] {
        let response = send(&app, batch("/batch", ["POST /login"])).await;
        assert!(!response.text().contains("HttpOnly"), "{case}");
        let cookie = response.headers["set-cookie"].to_str().unwrap();
        let cookie = [("cookie", cookie.split(';').next().unwrap())];
        assert_eq!(
            send(&app, with(alone("GET", "/me"), &cookie)).await.text(),
            "ada",
            "{case}"
        );
        let again = send(&app, with(batch("/batch", ["GET /me"]), &cookie)).await;
        assert_eq!(again.parts()[0].text(), "ada", "{case}");
    }
}

/// Returns a route `/{n}` that waits for `n` seconds, and sets two cookies to `n`.
fn sets_cookies_slowly() -> Router {
    let set = async |Path(n): Path<u64>| {
        tokio::time::sleep(secs(n)).await;
        AppendHeaders([
            ("set-cookie", format!("a={n}")),
            ("set-cookie", format!("b={n}")),
        ])
    };
    Router::new().route("/{n}", get(set))
}

#[tokio::test(start_paused = true)]
async fn forwarded_cookies_leave_their_slots_in_call_order() {
    let routes = sets_cookies_slowly();
    for (mode, layer) in modes(BatchLayer::new().forward_cookies()) {
        let app = routes.clone().with_batch(layer);
        let json =
            json!([{"relative_url": "2", "omit_response_on_success": true}, {"relative_url": "1"}]);
        for (case, request) in [
            ("multipart", batch("/batch", ["GET /2", "GET /1"])),
            ("JSON", json_batch(json)),
        ] {
            let response = send(&app, request).await;
            let cookies = Vec::from_iter(response.headers.get_all("set-cookie"));
            assert_eq!(cookies, ["a=2", "b=2", "a=1", "b=1"], "{mode}, {case}");
            assert!(!response.text().contains("Cookie"), "{mode}, {case}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn cookies_stay_in_their_slots_by_default() {
    let routes = sets_cookies_slowly();

    let response = send(
        &routes.with_batch(BatchLayer::new()),
        batch("/batch", ["GET /1"]),
    )
    .await;
    assert!(!response.headers.contains_key("set-cookie"));
    assert_eq!(response.parts()[0].headers["set-cookie"], "a=1");
}

/// A store that takes time, as one in a database does.
#[derive(Clone, Debug, Default)]
struct SlowStore(MemoryStore);

#[async_trait::async_trait]
impl SessionStore for SlowStore {
    async fn save(&self, record: &Record) -> session_store::Result<()> {
        tokio::time::sleep(secs(1)).await;
        self.0.save(record).await
    }

    async fn load(&self, id: &Id) -> session_store::Result<Option<Record>> {
        tokio::time::sleep(secs(1)).await;
        self.0.load(id).await
    }

    async fn delete(&self, id: &Id) -> session_store::Result<()> {
        self.0.delete(id).await
    }
}

/// Logs in, writes twice at once, and logs out beside a write. Returns the session's keys after the
/// writes, and after the logout.
async fn keys_of_a_visit(
    seat: impl Fn(Router, SessionManagerLayer<SlowStore>) -> Router,
) -> [String; 2] {
    let set =
        async |session: Session, Path(key): Path<String>| session.insert(&key, 1).await.unwrap();
    let keys = async |session: Session| {
        let mut found = String::new();
        for key in ["user", "a", "b"] {
            if session.get_value(key).await.unwrap().is_some() {
                found += key;
            }
        }
        found
    };
    let routes = Router::new()
        .route("/set/{key}", on_post(set))
        .route(
            "/logout",
            on_post(async |session: Session| session.flush().await.unwrap()),
        )
        .route("/keys", get(keys));
    let app = seat(routes, SessionManagerLayer::new(SlowStore::default()));
    let logged_in = send(&app, batch("/batch", ["POST /set/user"])).await;
    let cookie = logged_in
        .headers
        .get("set-cookie")
        .map_or("", |cookie| cookie.to_str().unwrap());
    let cookie = [("cookie", cookie.split(';').next().unwrap())];
    let keys_after = async |calls: [&str; 2]| {
        send(&app, with(batch("/batch", calls), &cookie)).await;
        send(&app, with(alone("GET", "/keys"), &cookie))
            .await
            .text()
            .to_owned()
    };
    [
        keys_after(["POST /set/a", "POST /set/b"]).await,
        keys_after(["POST /set/user", "POST /logout"]).await,
    ]
}

#[tokio::test(start_paused = true)]
async fn sessions_outside_keep_concurrent_writes_and_a_logout() {
    for (case, layer) in [
        ("buffered", BatchLayer::new()),
        ("spawned", BatchLayer::new().spawn_calls()),
    ] {
        let outside = |routes: Router, sessions| routes.with_batch(layer.clone()).layer(sessions);
        let [written, logged_out] = keys_of_a_visit(outside).await;
        assert_eq!(written, "userab", "{case}");
        assert_eq!(logged_out, "", "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn sessions_lose_writes_where_the_manual_says_so() {
    let inside = |routes: Router, sessions| {
        routes
            .layer(sessions)
            .with_batch(BatchLayer::new().forward_cookies())
    };
    assert_ne!(keys_of_a_visit(inside).await[0], "userab");
    let streamed = |routes: Router, sessions| {
        routes
            .with_batch(BatchLayer::new().stream_answers(4))
            .layer(sessions)
    };
    assert_eq!(keys_of_a_visit(streamed).await[0], "");
}

#[tokio::test]
async fn a_forwarded_cookie_wins_over_its_parents_and_keeps_its_own_directory() {
    let set = async |uri: http::Uri| [("set-cookie", uri.query().unwrap().replace('&', "; "))];
    let app = Router::new()
        .fallback(set)
        .with_batch(BatchLayer::new().forward_cookies());
    let app = Router::new().nest("/api", app);
    let calls = json!([
        {"relative_url": "a?user=late", "depends_on": "first"},
        {"relative_url": "a?user=early", "name": "first"},
        {"relative_url": "shop/cart/add?cart=1"},
        {"relative_url": "shop/add?cart=2&path=/shop"},
        {"relative_url": "a;Domain=other.test/add?cart=3&Path=relative"},
    ]);
    let response = send(
        &app,
        post("/api/batch", "application/json", calls.to_string()),
    )
    .await;
    assert_eq!(
        Vec::from_iter(response.headers.get_all("set-cookie")),
        [
            "user=early",
            "user=late",
            "cart=1; Path=/api/shop/cart",
            "cart=2; path=/shop",
            "cart=3; Path=relative; Path=/api/a%3BDomain=other.test",
        ]
    );
}

#[tokio::test]
async fn a_client_cannot_have_writes_run_after_the_session_is_saved() {
    let issue = async |session: Session| {
        session.insert("user", 1).await.unwrap();
        session.insert("code", 1).await.unwrap();
    };
    let redeem = async |session: Session| match session.remove_value("code").await.unwrap() {
        Some(_) => http::StatusCode::OK,
        None => http::StatusCode::GONE,
    };
    let app = Router::new()
        .route("/issue", axum::routing::post(issue))
        .route("/redeem", axum::routing::post(redeem))
        .with_batch(BatchLayer::new().allow_unordered())
        .layer(SessionManagerLayer::new(MemoryStore::default()));
    let issued = send(&app, alone("POST", "/issue")).await;
    let cookie = issued.headers["set-cookie"].to_str().unwrap();
    let headers = [
        ("cookie", cookie.split(';').next().unwrap()),
        ("accept", ANY_ORDER),
    ];
    let body = "--b\r\nContent-ID: 1\r\n\r\nPOST /redeem\r\n--b--";
    let request = || with(post("/batch", MIXED, body), &headers);

    let attempts = [send(&app, request()).await, send(&app, request()).await];

    assert_eq!(attempts.map(|attempt| attempt.statuses()), [[200], [410]]);
}
