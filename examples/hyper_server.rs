//! A hyper server with batching. Takes an address to listen on; the default is a free port.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tower_http_batch::BatchLayer;

async fn hello(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    Ok(Response::new(
        format!("Hello from {}", request.uri().path()).into(),
    ))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let service = BatchLayer::new().wrap_hyper(service_fn(hello));

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!(
        r"printf -- '--b\n\nGET /a\n--b\n\nGET /b\n--b--' | curl http://{}/batch -H 'Content-Type: multipart/mixed; boundary=b' --data-binary @-",
        listener.local_addr()?
    );
    loop {
        let (stream, _) = listener.accept().await?;
        let service = service.clone();
        tokio::spawn(async move {
            let server = Builder::new(TokioExecutor::new());
            if let Err(error) = server.serve_connection(TokioIo::new(stream), service).await {
                eprintln!("connection failed: {error}");
            }
        });
    }
}
