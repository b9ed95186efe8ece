use utoipa::openapi::OpenApi;

pub fn with_batch_endpoint(api: OpenApi, openapi_json: &str) -> serde_json::Result<OpenApi> {
    Ok(api.merge_from(serde_json::from_str(openapi_json)?))
}
