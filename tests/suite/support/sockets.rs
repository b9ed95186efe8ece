//! Real sockets on loopback, and responses that are read while they arrive.

use std::net::SocketAddr;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::serve::ListenerExt;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

use super::{listen, secs};

/// Serves `app` until the runtime ends.
pub(crate) async fn serve(app: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

pub(crate) fn client(is_http2: bool) -> Client<HttpConnector, Body> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new())
        .http2_only(is_http2)
        .build(connector)
}

/// Addresses `request` to a server on loopback.
pub(crate) fn to(address: SocketAddr, mut request: Request) -> Request {
    *request.uri_mut() = format!("http://{address}{}", request.uri())
        .parse()
        .unwrap();
    request.headers_mut().remove("host");
    request
}

/// Reads `body` until it has `wanted`, and returns what was read. Fails the test if it hangs.
pub(crate) async fn read_until<B>(body: &mut B, wanted: &str) -> String
where
    B: http_body::Body<Data = Bytes, Error: std::fmt::Debug> + Unpin,
{
    let mut text = String::new();
    while !text.contains(wanted) {
        let frame = tokio::time::timeout(secs(20), body.frame()).await;
        let frame = frame
            .ok()
            .flatten()
            .unwrap_or_else(|| panic!("no {wanted:?} in {text:?}"));
        text += &String::from_utf8_lossy(&frame.unwrap().into_data().unwrap_or_default());
    }
    text
}
