//! The app that the clients of vendors' OData dialects are run against. It prints its base URL.
//!
//! Every entity exists, unless its URL or its body says `missing`. A batch may have five calls.

use std::convert::Infallible;

use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_http_batch::format::{OData, Transactions};
use tower_http_batch::{BatchLayer, RouterExt};

/// The app stores nothing, so there is nothing to undo.
struct Stateless;

impl Transactions for Stateless {
    type Transaction = ();
    type Error = Infallible;

    async fn begin(&self, _: &Parts) -> Result<(), Infallible> {
        Ok(())
    }

    async fn commit(&self, (): ()) -> Result<(), Infallible> {
        Ok(())
    }

    async fn rollback(&self, (): ()) -> Result<(), Infallible> {
        Ok(())
    }
}

async fn entity(method: Method, uri: Uri, body: String) -> Response {
    let (path, is_table) = (uri.path(), uri.path().starts_with("/items"));
    if path.contains("missing") || body.contains("missing") {
        let error = if is_table {
            json!({"odata.error": {"code": "ResourceNotFound", "message": {"lang": "en-US", "value": "no such item"}}})
        } else {
            json!({"error": {"code": "NotFound", "message": "no such item"}})
        };
        return (StatusCode::NOT_FOUND, Json(error)).into_response();
    }
    let sent: Value = serde_json::from_str(&body).unwrap_or_default();
    let seen = Json(json!({"path": path, "sent": sent}));
    match method {
        Method::GET => seen.into_response(),
        Method::POST if !is_table => (
            StatusCode::CREATED,
            [("location", format!("{path}(7)"))],
            seen,
        )
            .into_response(),
        Method::DELETE if path.starts_with("/box/") => StatusCode::ACCEPTED.into_response(),
        Method::PUT if path.starts_with("/box/") => StatusCode::OK.into_response(),
        _ => (
            StatusCode::NO_CONTENT,
            [("etag", format!("W/\"{method}\""))],
        )
            .into_response(),
    }
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let layer = BatchLayer::empty()
        .endpoint("/sites/s/_api/$batch", OData::sharepoint())
        .endpoint(
            "/api/data/v9.2/$batch",
            OData::dataverse().transactions(Stateless),
        )
        .endpoint("/{container}", OData::azure())
        .endpoint("/$batch", OData::azure().transactions(Stateless))
        .max_calls(5);
    let app = Router::new().fallback(entity).with_batch(layer);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
    axum::serve(listener, app).await
}
