//! Where the layer goes on axum and hyper, and how a wrong placement is reported.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{MatchedPath, OriginalUri, RawPathParams, Request};
use axum::routing::{any, any_service, get};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder, ServiceExt};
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
        assert_eq!(
            (parts[0].json(), parts[1].status),
            (alone.clone(), 404),
            "{version:?}"
        );
        assert_eq!(alone["version"], version, "{version:?}");
    }
}

#[tokio::test]
async fn with_batch_serves_over_sockets() {
    assert_serves(sockets::serve(app(BatchLayer::new())).await).await;
}

#[tokio::test]
async fn a_router_that_is_a_fallback_serves_over_sockets() {
    let fallback = Router::new()
        .fallback_service(routes())
        .layer(BatchLayer::new());

    assert_serves(sockets::serve(fallback).await).await;
}

#[tokio::test]
async fn into_batch_service_serves_over_sockets() {
    let (listener, address) = listen().await;
    let service = routes().into_batch_service(BatchLayer::new());
    let service = axum::ServiceExt::into_make_service(service);
    tokio::spawn(axum::serve(listener, service).into_future());
    assert_serves(address).await;
}

#[tokio::test]
async fn a_service_builder_serves_over_sockets() {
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
async fn each_wrong_placement_is_reported_once_and_no_slot_is_changed() {
    let plain = || Router::new().route("/a", get(echo));
    let lost = async || (http::StatusCode::NOT_FOUND, "lost");
    for (case, app, slot) in [
        (
            "layer with no fallback",
            plain().layer(BatchLayer::new()),
            Some(""),
        ),
        (
            "layer with a 404 fallback",
            plain().fallback(lost).layer(BatchLayer::new()),
            Some("lost"),
        ),
        (
            "layer with a page as fallback",
            plain().fallback("page").layer(BatchLayer::new()),
            Some("page"),
        ),
        (
            "layer with a wildcard route",
            plain().route("/{*p}", any("any")).layer(BatchLayer::new()),
            Some("any"),
        ),
        ("route layer", plain().route_layer(BatchLayer::new()), None),
        (
            "layer on one handler",
            Router::new().route("/a", get(echo).layer(BatchLayer::new())),
            None,
        ),
    ] {
        let logs = Logs::capture();
        for round in 0..2 {
            let response = send(&app, batch("/batch", ["GET /a"])).await;
            if let Some(slot) = slot {
                assert_eq!(response.parts()[0].text(), slot, "{case}, round {round}");
            }
            assert_eq!(
                send(&app, alone("GET", "/a")).await.status,
                200,
                "{case}, round {round}"
            );
        }
        assert_eq!(logs.finish().matches("with_batch").count(), 1, "{case}");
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
    for (add, count, has_state) in apps
        .iter()
        .flat_map(|add| [1, 2, 3].map(|count| (add, count)))
        .flat_map(|(add, count)| [(add, count, false), (add, count, true)])
    {
        let route = |app: Router, n| app.route(&format!("/a{n}"), get(echo));
        let app = add((0..count).fold(Router::new(), route)).layer(BatchLayer::new());
        let app = if has_state { app.with_state(()) } else { app };
        let logs = Logs::capture();
        gets(app, ["/a0"]).await;
        let logs = logs.finish();
        assert!(logs.contains("ERROR"), "{count} {has_state}");
        assert!(logs.contains("with_batch"), "{count} {has_state}");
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
        let response = send(&app, batch(&format!("{prefix}/batch"), ["GET status/404"])).await;
        response.parts()[0].assert_rejected(404, "");
        assert_eq!(response.parts()[0].text(), "", "{prefix:?}");
        assert!(!logs.finish().contains("with_batch"), "{prefix:?}");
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
        assert_eq!(alone.status, 200, "{prefix:?}");
        for (slot, part) in send(&app, batch(&format!("{prefix}/batch/a/v1"), calls))
            .await
            .parts()
            .into_iter()
            .enumerate()
        {
            assert_eq!(part.text(), alone.text(), "{prefix:?}, slot {slot}");
        }
    }
}

#[test]
fn batches_need_no_tokio_runtime() {
    let responses = futures_executor::block_on(gets(app(BatchLayer::new()), ["/a"; 300]));
    assert_eq!(statuses(responses), [200; 300]);
}
