//! An axum app with batching. Takes an address to listen on; the default is a free port.

mod shop;

use tower_http_batch::{BatchLayer, RouterExt};

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let app = shop::app().with_batch(BatchLayer::new());

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!(
        r#"curl http://{}/batch -H 'Content-Type: application/json' -d '[{{"relative_url":"items/1"}},{{"relative_url":"items/2"}}]'"#,
        listener.local_addr()?
    );
    axum::serve(listener, app).await
}
