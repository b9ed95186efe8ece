//! The app that real clients are run against. It prints its base URL.

use axum::extract::{Multipart, Path};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_http_batch::{BatchLayer, RouterExt, format};

async fn echo(method: Method, uri: Uri, headers: HeaderMap, body: String) -> Json<Value> {
    let part = headers.get("x-part").and_then(|value| value.to_str().ok());
    Json(
        json!({"method": method.as_str(), "uri": uri.to_string(), "part": part, "body": body, "text": "héllo ☃"}),
    )
}

async fn status(Path(code): Path<u16>) -> (StatusCode, Json<Value>) {
    let error = json!({"error": {"code": code, "message": "as asked"}});
    (StatusCode::from_u16(code).unwrap(), Json(error))
}

async fn upload(mut form: Multipart) -> Json<Value> {
    let mut fields = json!({});
    while let Some(field) = form.next_field().await.unwrap() {
        let (name, file) = (
            field.name().unwrap().to_owned(),
            field.file_name().map(str::to_owned),
        );
        fields[name] = json!({"file": file, "bytes": field.bytes().await.unwrap().to_vec()});
    }
    Json(fields)
}

/// Returns a Cloud Storage object. All exist, except `missing`.
async fn object(
    Path((_, name)): Path<(String, String)>,
    body: String,
) -> (StatusCode, Json<Value>) {
    if name == "missing" {
        return status(Path(404)).await;
    }
    let patch: Value = serde_json::from_str(&body).unwrap_or_default();
    (
        StatusCode::OK,
        Json(json!({"name": name, "size": name.len().to_string(), "metadata": patch["metadata"]})),
    )
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let api = Router::new()
        .route("/echo/{*rest}", any(echo))
        .route("/status/{code}", any(status))
        .route("/upload", post(upload));
    let layer = BatchLayer::new()
        .endpoint("/v26.0/", format::Json::new())
        .endpoint("/$batch", format::OData::new())
        .endpoint("/v1.0/$batch", format::OData::graph())
        .endpoint("/v2/$batch", format::OData::v2().groups_without_rollback());
    let list = Json(json!({"d": {"results": [{"Name": "teapot"}]}}));
    let create = async |Json(item): Json<Value>| (StatusCode::CREATED, Json(json!({"d": item})));
    let app = api
        .clone()
        .nest("/v26.0", api.clone())
        .nest("/v1.0", api)
        .route("/v2/Items", get(list).post(create))
        .route(
            "/storage/v1/b/{bucket}/o/{name}",
            get(object).patch(object).delete(StatusCode::NO_CONTENT),
        )
        .with_batch(layer);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
    axum::serve(listener, app).await
}
