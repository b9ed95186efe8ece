//! The layers of a real server, in the right order.

mod recommended;
mod shop;

use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use tower::ServiceBuilder;
use tower_governor::{GovernorLayer, governor::GovernorConfigBuilder};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::decompression::RequestDecompressionLayer;
use tower_http::trace::TraceLayer;
use tower_http_batch::RouterExt;

async fn authenticate(request: Request, next: Next) -> Result<Response, StatusCode> {
    match request.headers().get(header::AUTHORIZATION) {
        Some(token) if token == "Bearer dummy" => Ok(next.run(request).await),
        _ => Err(StatusCode::UNAUTHORIZED),
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();

    // These see each call, so a batch of n calls counts as n.
    let quota = GovernorConfigBuilder::default()
        .per_millisecond(100)
        .burst_size(200)
        .finish();
    let inside = ServiceBuilder::new()
        .layer(GovernorLayer::new(quota.ok_or("the quota is zero")?))
        .layer(middleware::from_fn(authenticate));

    // These see the envelope.
    let cors = CorsLayer::new()
        .allow_origin(HeaderValue::from_static("http://localhost:5173"))
        .allow_methods([Method::GET, Method::POST, Method::DELETE])
        .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE]);
    let app = shop::app()
        .layer(inside)
        .with_batch(recommended::batch_layer())
        .layer(RequestDecompressionLayer::new())
        .layer(CompressionLayer::new())
        .layer(cors)
        .layer(TraceLayer::new_for_http());

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!(
        r#"curl --compressed http://{}/batch -H 'Authorization: Bearer dummy' -H 'Content-Type: application/json' -d '[{{"relative_url":"items/1"}}]'"#,
        listener.local_addr()?
    );
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
