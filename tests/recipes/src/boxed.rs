use axum::body::Body;
use http::{Request, Response};
use tower::util::{BoxCloneService, BoxService};
use tower::{BoxError, ServiceBuilder};
use tower_http_batch::{BatchLayer, RequestBody};

type Boxed = BoxCloneService<Request<Body>, Response<Body>, BoxError>;

pub fn with_a_fixed_body_type(service: Boxed) -> Boxed {
    ServiceBuilder::new()
        .boxed_clone()
        .map_response(|response: Response<_>| response.map(Body::new))
        .layer(BatchLayer::new())
        .map_request(|request: Request<RequestBody<Body>>| request.map(Body::new))
        .service(service)
}

pub fn without_clone(service: BoxService<Request<Body>, Response<Body>, BoxError>) -> Boxed {
    let shared = ServiceBuilder::new().buffer(1024).service(service);
    with_a_fixed_body_type(BoxCloneService::new(shared))
}
