//! The layer among axum, hyper and other tower layers.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{
    ConnectInfo, DefaultBodyLimit, MatchedPath, OriginalUri, RawPathParams, Request,
};
use axum::routing::{any, any_service, get};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_http::normalize_path::NormalizePathLayer;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

/// A batch and a lone request give the same URI and version, on HTTP/1.1 and HTTP/2.
async fn assert_serves(address: SocketAddr) {
    for (http2, version) in [(false, "HTTP/1.1"), (true, "HTTP/2.0")] {
        let client = Client::builder(TokioExecutor::new())
            .http2_only(http2)
            .build_http();
        let alone = post(&format!("http://{address}/a?b"), "text/plain", "hi");
        let alone = read(client.request(alone).await.unwrap()).await.json();
        let batch = batch(
            &format!("http://{address}/batch"),
            [
                "POST /a?b\r\nContent-Type: text/plain\r\n\r\nhi",
                "GET /status/404",
            ],
        );
        let parts = read(client.request(batch).await.unwrap()).await.parts();
        assert_eq!((parts[0].json(), parts[1].status), (alone.clone(), 404));
        assert_eq!(alone["version"], version);
    }
}

#[tokio::test]
async fn each_placement_serves_axum_over_sockets() {
    let fallback = Router::new()
        .fallback_service(routes())
        .layer(BatchLayer::new());
    for app in [app(BatchLayer::new()), fallback] {
        let (listener, address) = listen().await;
        tokio::spawn(axum::serve(listener, app).into_future());
        assert_serves(address).await;
    }
    let (listener, address) = listen().await;
    let service = routes().into_batch_service(BatchLayer::new());
    let service = axum::ServiceExt::into_make_service(service);
    tokio::spawn(axum::serve(listener, service).into_future());
    assert_serves(address).await;

    let (listener, address) = listen().await;
    let service = ServiceBuilder::new()
        .map_response(|response: http::Response<_>| response.map(axum::body::Body::new))
        .layer(BatchLayer::new())
        .service(routes());
    tokio::spawn(
        axum::serve(
            listener,
            axum::ServiceExt::<Request>::into_make_service(service),
        )
        .into_future(),
    );
    assert_serves(address).await;
}

#[tokio::test]
async fn a_plain_hyper_server_serves_batches() {
    let (listener, address) = listen().await;
    let service = BatchLayer::new().layer(tower::service_fn(|request| routes().oneshot(request)));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = hyper_util::service::TowerToHyperService::new(service.clone());
            tokio::spawn(async move {
                let server = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                let _ = server.serve_connection(TokioIo::new(stream), service).await;
            });
        }
    });
    assert_serves(address).await;
}

#[tokio::test]
async fn a_rate_limiter_inside_counts_each_call_by_its_peer() {
    let quota = tower_governor::governor::GovernorConfigBuilder::default()
        .per_second(3600)
        .burst_size(3)
        .finish()
        .unwrap();
    let app = Router::new()
        .fallback(async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.ip().to_string())
        .layer(tower_governor::GovernorLayer::new(quota))
        .with_batch(BatchLayer::new());
    let (listener, address) = listen().await;
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    let client = Client::builder(TokioExecutor::new()).build_http();
    let answer = read(
        client
            .request(batch(&format!("http://{address}/batch"), ["GET /a"; 5]))
            .await
            .unwrap(),
    )
    .await;
    assert_eq!(answer.statuses(), [200, 200, 200, 429, 429]);
    assert_eq!(answer.parts()[0].text(), "127.0.0.1");
}

#[tokio::test]
async fn each_wrong_placement_is_reported_once_and_no_slot_is_changed() {
    let plain = || Router::new().route("/a", get(echo));
    let lost = async || (http::StatusCode::NOT_FOUND, "lost");
    for (app, slot) in [
        (plain().layer(BatchLayer::new()), Some("")),
        (
            plain().fallback(lost).layer(BatchLayer::new()),
            Some("lost"),
        ),
        (
            plain().fallback("page").layer(BatchLayer::new()),
            Some("page"),
        ),
        (
            plain().route("/{*p}", any("any")).layer(BatchLayer::new()),
            Some("any"),
        ),
        (plain().route_layer(BatchLayer::new()), None),
        (
            Router::new().route("/a", get(echo).layer(BatchLayer::new())),
            None,
        ),
    ] {
        let logs = Logs::capture();
        for _ in 0..2 {
            let answer = send(&app, batch("/batch", ["GET /a"])).await;
            if let Some(slot) = slot {
                assert_eq!(answer.parts()[0].text(), slot);
            }
            assert_eq!(send(&app, alone("GET", "/a")).await.status, 200);
        }
        assert_eq!(logs.finish().matches("with_batch").count(), 1);
    }
}

#[tokio::test]
async fn the_first_batch_reports_a_wrong_placement_whatever_the_app_has() {
    let apps: [fn(Router) -> Router; 5] = [
        |app| app,
        |app| app.fallback("page"),
        |app| app.fallback_service(routes()),
        |app| app.route("/{*rest}", any("any")),
        |app| app.route("/batch", any("own")).fallback("page"),
    ];
    let logs = Logs::capture();
    let handlers = Router::new().route("/a", any("a")).fallback("page");
    gets(handlers.layer(BatchLayer::new()), ["/a"]).await;
    assert!(logs.finish().contains("with_batch"));
    for (add, count, has_state) in (apps.iter())
        .flat_map(|add| [1, 2, 3].map(|count| (add, count)))
        .flat_map(|(add, count)| [(add, count, false), (add, count, true)])
    {
        let route = |app: Router, n| app.route(&format!("/a{n}"), get(echo));
        let app = add((0..count).fold(Router::new(), route)).layer(BatchLayer::new());
        let app = if has_state { app.with_state(()) } else { app };
        let logs = Logs::capture();
        gets(app, ["/a0"]).await;
        let logs = logs.finish();
        assert!(
            logs.contains("ERROR") && logs.contains("with_batch"),
            "{count} {has_state}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_router_held_as_a_fallback_keeps_its_limits_once_it_has_its_state() {
    let app = routes().layer(ConcurrencyLimitLayer::new(1)).with_state(());
    let app = Router::new().fallback_service(app).layer(BatchLayer::new());
    let start = tokio::time::Instant::now();
    assert_eq!(statuses(gets(app, ["/sleep/1"; 3]).await), [200; 3]);
    assert_eq!(start.elapsed(), secs(3));
}

#[tokio::test]
async fn a_right_placement_is_not_reported_and_keeps_its_404s() {
    let held = || {
        Router::new()
            .fallback_service(routes())
            .layer(BatchLayer::new())
    };
    let at_endpoint = any_service(routes()).layer(BatchLayer::new());
    for (prefix, app) in [
        ("", app(BatchLayer::new())),
        ("", held()),
        (
            "",
            Router::new()
                .fallback(http::StatusCode::NOT_FOUND)
                .layer(BatchLayer::new()),
        ),
        ("", routes().route("/batch", at_endpoint)),
        ("/api", Router::new().nest("/api", held())),
        ("/api", Router::new().nest_service("/api", held())),
    ] {
        let logs = Logs::capture();
        for path in ["", "/", "/status/200", "/batch"] {
            send(
                &app,
                alone("GET", &format!("http://api.test{prefix}{path}")),
            )
            .await;
        }
        let answer = send(&app, batch(&format!("{prefix}/batch"), ["GET status/404"])).await;
        answer.parts()[0].assert_refused(404, "");
        assert_eq!(answer.parts()[0].text(), "");
        assert!(!logs.finish().contains("with_batch"));
    }
}

#[test]
fn any_build_reports_a_wrong_placement_with_no_subscriber() {
    const CHILD: &str = "PLACEMENT_CHILD";
    if std::env::var_os(CHILD).is_some() {
        let app = routes().layer(BatchLayer::new());
        block_on(gets(app, ["/status/200"]));
        return;
    }
    let output = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--nocapture", "any_build_reports_a_wrong_placement"])
        .env(CHILD, "1")
        .output();
    let printed = String::from_utf8(output.unwrap().stderr).unwrap();
    assert_eq!(printed.matches("with_batch").count(), 1);
}

#[tokio::test]
async fn routing_state_is_the_calls_own_wherever_the_layer_is_mounted() {
    let show = async |OriginalUri(uri): OriginalUri, path: MatchedPath, params: RawPathParams| {
        format!(
            "{uri} {} {:?}",
            path.as_str(),
            params.iter().collect::<Vec<_>>()
        )
    };
    let items = Router::new().route("/item/{id}", get(show));
    let batched = items.clone().with_batch(BatchLayer::new());
    let routed = items
        .clone()
        .route_service("/batch/{api}/{version}", BatchLayer::new().layer(items));
    for (prefix, app) in [
        ("", batched.clone()),
        ("", routed),
        ("/t/x", Router::new().nest("/t/{tenant}", batched.clone())),
        ("/api", Router::new().nest_service("/api", batched)),
    ] {
        let uri = format!("{prefix}/item/7?q");
        let alone = send(
            &app,
            http::Request::get(&uri).body(Default::default()).unwrap(),
        )
        .await;
        let calls = [format!("GET {uri}"), "GET ../../item/7?q".into()];
        assert_eq!(alone.status, 200);
        for part in send(&app, batch(&format!("{prefix}/batch/a/v1"), calls))
            .await
            .parts()
        {
            assert_eq!(part.text(), alone.text());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_limit_of_one_holds_and_does_not_deadlock() {
    let on_router = routes()
        .layer(ConcurrencyLimitLayer::new(1))
        .with_batch(BatchLayer::new());
    let start = tokio::time::Instant::now();
    assert_eq!(
        statuses(gets(on_router.clone(), ["/sleep/1"; 3]).await),
        [200; 3]
    );
    assert_eq!(start.elapsed(), secs(3));

    let mut service = ServiceBuilder::new()
        .layer(BatchLayer::new())
        .concurrency_limit(1)
        .service(routes());
    let ready = ServiceExt::<Request>::ready(&mut service).await.unwrap();
    let response = tower::Service::call(ready, batch("/batch", ["GET /sleep/1"; 300]));
    let response = tokio::time::timeout(secs(1000), response)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(read(response).await.statuses(), [200; 300]);
}

#[tokio::test(start_paused = true)]
async fn buffer_and_timeout_work_inside_and_an_error_costs_one_slot() {
    let service = ServiceBuilder::new()
        .layer(BatchLayer::new())
        .buffer(1)
        .timeout(secs(2))
        .service(routes());
    assert_eq!(
        statuses(gets(service, ["/sleep/1", "/sleep/9", "/a"]).await),
        [200, 500, 200]
    );
}

#[tokio::test]
async fn auth_inside_judges_each_call() {
    let auth = tower_http::validate_request::ValidateRequestHeaderLayer::custom(
        |request: &mut Request| {
            let mut denied = http::Response::<axum::body::Body>::default();
            *denied.status_mut() = http::StatusCode::UNAUTHORIZED;
            request
                .headers()
                .get("authorization")
                .filter(|token| *token == "good")
                .map(drop)
                .ok_or(denied)
        },
    );
    let app = routes().layer(auth).with_batch(BatchLayer::new());
    assert_eq!(statuses(gets(app.clone(), ["/a"; 3]).await), [401; 3]);
    let request = with(
        batch("/batch", ["GET /a", "GET /a\r\nAuthorization: bad"]),
        &[("authorization", "good")],
    );
    assert_eq!(send(&app, request).await.statuses(), [200, 401]);
}

#[tokio::test]
async fn compression_applies_outside_only_and_cors_answers_preflights() {
    use tower_http::{compression::CompressionLayer, cors::CorsLayer};
    let request = || {
        with(
            batch("/batch", ["GET /a\r\nAccept-Encoding: gzip"]),
            &[("accept-encoding", "gzip"), ("origin", "http://o.test")],
        )
    };
    let inside = routes()
        .layer(CompressionLayer::new())
        .with_batch(BatchLayer::new());
    assert_eq!(
        send(&inside, request()).await.parts()[0].json()["uri"],
        "/a"
    );

    let outside = ServiceBuilder::new()
        .layer(CorsLayer::permissive())
        .layer(CompressionLayer::new())
        .layer(BatchLayer::new())
        .service(routes());
    let answer = read(outside.clone().oneshot(request()).await.unwrap()).await;
    assert_eq!(answer.headers["access-control-allow-origin"], "*");
    assert!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&answer.body[..]))
            .unwrap()
            .contains("HTTP/1.1 200 OK")
    );
    let mut preflight = request();
    *preflight.method_mut() = http::Method::OPTIONS;
    assert!(
        outside
            .oneshot(preflight)
            .await
            .unwrap()
            .headers()
            .contains_key("access-control-allow-methods")
    );
}

#[test]
fn batches_need_no_tokio_runtime() {
    let answers = futures_executor::block_on(gets(app(BatchLayer::new()), ["/a"; 300]));
    assert_eq!(statuses(answers), [200; 300]);
}

#[tokio::test]
async fn a_default_body_limit_on_either_side_limits_each_call_and_not_the_envelope() {
    let routes = Router::new().route("/a", any(async |_: String| ()));
    let limit = DefaultBodyLimit::max(4);
    for app in [
        routes.clone().layer(limit).with_batch(BatchLayer::new()),
        routes.with_batch(BatchLayer::new()).layer(limit),
    ] {
        let calls = ["POST /a\r\n\r\nfour", "POST /a\r\n\r\nfive!"];
        assert_eq!(
            send(&app, batch("/batch", calls)).await.statuses(),
            [200, 413]
        );
    }
}

#[tokio::test]
async fn paths_of_calls_are_normalised_only_inside() {
    let routes = Router::new().route("/a", get(async || ()));
    let (layer, normalise) = (BatchLayer::new(), NormalizePathLayer::trim_trailing_slash());
    let inside = layer.layer(normalise.layer(routes.clone()));
    let outside = normalise.layer(routes.with_batch(layer));
    let request = || batch("/batch", ["GET /a/"]);
    assert_eq!(
        read(inside.oneshot(request()).await.unwrap())
            .await
            .statuses(),
        [200]
    );
    assert_eq!(
        read(outside.oneshot(request()).await.unwrap())
            .await
            .statuses(),
        [404]
    );
}

#[tokio::test]
async fn an_outer_task_local_reaches_only_calls_in_the_envelopes_task() {
    tokio::task_local!(static TENANT: u8);
    let routes = Router::new().route(
        "/a",
        get(async || TENANT.try_with(|_| ()).is_ok().to_string()),
    );
    for (layer, is_seen) in [
        (BatchLayer::new(), "true"),
        (BatchLayer::new().spawn_calls(), "false"),
        (BatchLayer::new().stream_answers(4), "false"),
    ] {
        let app = routes.clone().with_batch(layer);
        let answer = TENANT
            .scope(1, send(&app, batch("/batch", ["GET /a"])))
            .await;
        assert_eq!(answer.parts()[0].text(), is_seen);
    }
}
