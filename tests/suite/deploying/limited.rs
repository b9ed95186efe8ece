use axum::{Router, routing::get};
use tower::limit::GlobalConcurrencyLimitLayer;

pub(crate) fn routes() -> Router {
    let report = || tokio::time::sleep(std::time::Duration::from_secs(10));
    Router::new()
        .route("/report", get(report))
        .route_layer(GlobalConcurrencyLimitLayer::new(16))
        .route("/name", get("Ada"))
}
