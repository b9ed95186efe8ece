//! `wrap_hyper`, over real connections.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tower_http_batch::BatchLayer;

use crate::support::*;

/// `/later` hands its body to the receiver, unread.
async fn serve(layer: BatchLayer) -> (SocketAddr, mpsc::UnboundedReceiver<Incoming>) {
    let (sender, kept) = mpsc::unbounded_channel();
    let sender = Arc::new(sender);
    let handler = move |mut request: Request<Incoming>| {
        let sender = Arc::clone(&sender);
        async move {
            let body = match request.uri().path() {
                "/ignore" => format!("{:?}", request.version()).into(),
                "/count" => request.collect().await?.to_bytes().len().to_string().into(),
                "/later" => Body::from(sender.send(request.into_body()).is_ok().to_string()),
                "/upgrade" => {
                    let upgrade = hyper::upgrade::on(&mut request);
                    tokio::spawn(async move {
                        let mut stream = TokioIo::new(upgrade.await.unwrap());
                        stream.write_all(b"upgraded").await.unwrap();
                    });
                    let response = Response::builder().status(StatusCode::SWITCHING_PROTOCOLS);
                    return Ok(response.header("upgrade", "x").body(Body::empty()).unwrap());
                }
                _ => Body::new(request.into_body()),
            };
            Ok::<_, hyper::Error>(Response::new(body))
        }
    };
    let service = layer.wrap_hyper(service_fn(handler));
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = service.clone();
            tokio::spawn(async move {
                let server = Builder::new(TokioExecutor::new());
                let _ = server
                    .serve_connection_with_upgrades(TokioIo::new(stream), service)
                    .await;
            });
        }
    });
    (address, kept)
}

#[tokio::test]
async fn a_handler_may_read_ignore_keep_or_return_its_body() {
    let large = "0123456789".repeat(1 << 20);
    for (mode, layer) in modes(BatchLayer::new()) {
        let (address, mut kept) = serve(layer).await;
        for (http2, version) in [(false, "HTTP/1.1"), (true, "HTTP/2.0")] {
            let client = Client::builder(TokioExecutor::new())
                .http2_only(http2)
                .build_http();
            for (case, body) in [
                ("empty body", ""),
                ("small body", "small"),
                ("large body", &large),
            ] {
                let length = body.len().to_string();
                for (path, wanted) in [
                    ("count", &*length),
                    ("ignore", version),
                    ("mirror", body),
                    ("later", "true"),
                ] {
                    let call = format!("POST /{path}\r\n\r\n{body}");
                    let request = batch(&format!("http://{address}/batch"), [call]);
                    let slots = read(client.request(request).await.unwrap()).await.parts();
                    assert_eq!(slots[0].text(), wanted, "{path} {length}");
                }
                let late = kept.recv().await.unwrap().collect().await.unwrap();
                assert_eq!(late.to_bytes(), body, "{mode}, {version:?}, {case}");
            }
            let request = post(&format!("http://{address}/mirror"), "text/plain", "alone");
            assert_eq!(
                read(client.request(request).await.unwrap()).await.text(),
                "alone",
                "{mode}, {version:?}"
            );
        }
    }
}

#[tokio::test]
async fn another_request_can_be_upgraded() {
    let (address, _) = serve(BatchLayer::new()).await;
    let client = Client::builder(TokioExecutor::new()).build_http();
    let request = alone("GET", &format!("http://{address}/upgrade"));
    let request = with(request, &[("connection", "upgrade"), ("upgrade", "x")]);
    let upgraded = hyper::upgrade::on(client.request(request).await.unwrap()).await;
    let mut text = String::new();
    TokioIo::new(upgraded.unwrap())
        .read_to_string(&mut text)
        .await
        .unwrap();
    assert_eq!(text, "upgraded");
}

#[cfg(feature = "amazon")]
#[tokio::test]
async fn a_request_that_was_read_to_see_that_it_is_not_a_batch_arrives_whole() {
    let format = tower_http_batch::format::Query::alexa();
    let layer = BatchLayer::empty()
        .endpoint("/{path}", format)
        .max_request_bytes(1000);
    let (address, _) = serve(layer).await;
    for (http2, size) in [(false, 10), (false, 300_000), (true, 10), (true, 300_000)] {
        let client = Client::builder(TokioExecutor::new())
            .http2_only(http2)
            .build_http();
        let form = bytes::Bytes::from(format!("Action=A&B={}", "x".repeat(size)));
        for (path, wanted) in [
            ("mirror", form.clone()),
            ("count", form.len().to_string().into()),
        ] {
            let request = post(&format!("http://{address}/{path}"), FORM, form.clone());
            assert_eq!(
                read(client.request(request).await.unwrap()).await.body,
                wanted,
                "size {size:?}, {path:?}"
            );
        }
    }
}

#[cfg(feature = "amazon")]
#[tokio::test]
async fn such_a_request_arrives_whole_when_it_is_read_after_the_response() {
    let layer = BatchLayer::empty().endpoint("/later", tower_http_batch::format::Query::alexa());
    let (address, mut kept) = serve(layer.max_request_bytes(1000)).await;
    for size in [10, 3_000_000] {
        let form = format!("Action=A&B={}", "x".repeat(size));
        let head = format!(
            "POST /later HTTP/1.1\r\nhost: a\r\ncontent-type: {FORM}\r\ncontent-length: {}\r\n\r\n",
            form.len()
        );
        let socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let (mut response, mut upload) = socket.into_split();
        let request = head + &form;
        let sending =
            tokio::spawn(
                async move { upload.write_all(request.as_bytes()).await.map(|()| upload) },
            );
        response.read_exact(&mut [0; 12]).await.unwrap();
        let body = kept.recv().await.unwrap().collect().await.unwrap();
        assert_eq!(body.to_bytes(), form, "size {size:?}");
        sending.await.unwrap().unwrap();
    }
}
