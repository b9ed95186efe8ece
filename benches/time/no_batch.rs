//! A request that is not a batch, against the bare router.

use std::hint::black_box;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use tokio::runtime::Runtime;
use tower::{Layer, Service};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::work::{self, ratio};

async fn singles<B: Default>(service: &mut impl Service<Request<B>>, method: &str) {
    let headers = work::headers();
    for _ in 0..200 {
        let request = Request::builder().method(method).uri("/item/1");
        let mut request = request.body(B::default()).unwrap();
        *request.headers_mut() = headers.clone();
        assert!(black_box(service.call(request).await).is_ok());
    }
}

fn compare<B: Default, S: Service<Request<B>>>(
    runtime: &Runtime,
    name: &str,
    wrap: impl Fn(Router) -> S,
) where
    Router: Service<Request<B>>,
{
    let mut router = work::router();
    let mut service = wrap(router.clone());
    let [get, post] = ["GET", "POST"].map(|method| {
        let wrapped = async || singles(&mut service, method).await;
        ratio(runtime, wrapped, async || {
            singles::<B>(&mut router, method).await
        })
    });
    println!("a request that is no batch, by {name}: GET {get:.3}, POST {post:.3}");
}

pub(crate) fn run(runtime: &Runtime) {
    let layer = BatchLayer::new;
    compare::<Body, _>(runtime, "the router itself, as a control", |app| app);
    compare::<Full<Bytes>, _>(runtime, "the layer", |app| layer().layer(app));
    compare::<Body, _>(runtime, "the layer, with axum's Body", |app| {
        layer().layer(app)
    });
    compare(runtime, "into_batch_service", |app| {
        app.into_batch_service(layer())
    });
    compare::<Body, _>(runtime, "with_batch", |app| app.with_batch(layer()));
    compare::<Body, _>(runtime, "with_batch and a shared route", |app| {
        app.route("/{id}", axum::routing::get(""))
            .with_batch(layer())
    });
}
