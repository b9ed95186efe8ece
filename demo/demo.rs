//! Starts a small app, sends it a batch in each default format, and prints both sides.

#[path = "../examples/shop/mod.rs"]
mod shop;

use axum::body::{Body, to_bytes};
use axum::http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower_http_batch::{BatchLayer, RouterExt};

const MULTIPART: &str = r#"--b
Content-Type: application/http
Content-ID: <first>

GET /items/1 HTTP/1.1

--b
Content-Type: application/http
Content-ID: <second>

GET /items/404 HTTP/1.1

--b--"#;

const JSON: &str = r#"[
  {"method": "POST", "relative_url": "items", "body": {"name": "kettle"},
   "name": "new", "omit_response_on_success": false},
  {"method": "GET", "relative_url": "items/{result=new:$.id}"}
]"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/batch", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, shop::app().with_batch(BatchLayer::new())).into_future());

    let client = Client::builder(TokioExecutor::new()).build_http();
    for (media, batch) in [
        ("multipart/mixed; boundary=b", MULTIPART),
        ("application/json", JSON),
    ] {
        println!(">>> POST {url}\nContent-Type: {media}\n\n{batch}\n");
        let request = Request::post(&url).header("content-type", media);
        let answer = client.request(request.body(Body::from(batch))?).await?;
        let status = answer.status();
        let body = to_bytes(Body::new(answer.into_body()), usize::MAX).await?;
        println!("<<< {status}\n\n{}\n", String::from_utf8_lossy(&body));
    }
    Ok(())
}
