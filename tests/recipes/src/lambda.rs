use std::collections::HashMap;

use http_body_util::BodyExt;
use lambda_http::aws_lambda_events::query_map::QueryMap;
use lambda_http::{Body, Error, Request, RequestExt, Response};
use tower::{Service, ServiceBuilder};
use tower_http_batch::{BatchLayer, CallInfo, Refusal, RequestBody, format::Json};

/// Returns the service for `lambda_http::run`. `base` is `/`, or has the stage, as in `/prod/`.
pub fn with_batch<F: Future<Output = Result<Response<Body>, Error>> + Send + 'static>(
    base: &'static str,
    handler: fn(Request) -> F,
) -> impl Service<Request, Response = Response<axum::body::Body>, Error = Error, Future: Send> {
    let batch = BatchLayer::empty().endpoint(&format!("{base}batch"), Json::new());
    let batch = batch.check_call(move |call| match call.uri().path().strip_prefix(base) {
        Some(_) => Ok(()),
        None => Err(Refusal::forbidden(format!("a path must start with {base}"))),
    });
    ServiceBuilder::new()
        .map_response(|response: Response<_>| response.map(axum::body::Body::new))
        .layer(batch)
        .service_fn(move |request| async move { handler(as_lambda_request(request).await?).await })
}

async fn as_lambda_request(request: http::Request<RequestBody<Body>>) -> Result<Request, Error> {
    let (head, body) = request.into_parts();
    let body = match String::from_utf8(body.collect().await?.to_bytes().into()) {
        Ok(text) if text.is_empty() => Body::Empty,
        Ok(text) => Body::Text(text),
        Err(binary) => Body::Binary(binary.into_bytes()),
    };
    let request = Request::from_parts(head, body);
    let Some(call) = request.extensions().get::<CallInfo>() else {
        return Ok(request);
    };
    // The raw path and `{proxy+}` are each an end of the path, which may start with a stage.
    let same_end_of_call = |end: &str| {
        let start = call.batch_uri().path().strip_suffix(end)?;
        Some(request.uri().path().strip_prefix(start)?.to_owned())
    };
    let raw_path = same_end_of_call(request.raw_http_path()).ok_or("the path is not known")?;
    let proxy = request.path_parameters();
    let proxy = proxy.first("proxy").and_then(same_end_of_call);
    let parameters: HashMap<_, _> = proxy
        .map(|path| ("proxy".into(), path))
        .into_iter()
        .collect();
    let query: QueryMap = request.uri().query().unwrap_or_default().parse()?;
    Ok(request
        .with_raw_http_path(raw_path)
        .with_path_parameters(parameters)
        .with_query_string_parameters(query))
}
