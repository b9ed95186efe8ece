//! How long the median caller waits if one of 30 requests is slow, through `GatherLayer` and when
//! they are sent singly over HTTP/2.

use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Empty};
use tokio::runtime::Runtime;
use tower::{Layer, Service, ServiceExt};
use tower_http_batch::client::{BatchRequest, GatherLayer};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::work::{self, client, median};

/// Sends one request that takes 500 ms and 29 that take 20 ms, and returns the median wait.
async fn median_wait<S, B>(client: &S, base: &str) -> f64
where
    S: Service<Request<Empty<Bytes>>, Response = Response<B>, Error: std::fmt::Debug> + Clone,
    B: Body<Error: std::fmt::Debug>,
{
    let start = Instant::now();
    let wait = async |call| {
        let millis = if call == 0 { 500 } else { 20 };
        let request = Request::get(format!("{base}/{millis}")).body(Empty::new());
        let response = client.clone().oneshot(request.unwrap()).await.unwrap();
        assert_eq!(response.status(), 200);
        response.into_body().collect().await.unwrap();
        start.elapsed().as_secs_f64()
    };
    median(join_all((0..30).map(wait)).await)
}

pub(crate) fn run(runtime: &Runtime) {
    let sleep = async |Path(millis)| tokio::time::sleep(Duration::from_millis(millis)).await;
    for (name, layer) in [
        ("in request order", BatchLayer::new()),
        ("allow_unordered", BatchLayer::new().allow_unordered()),
    ] {
        let base = work::serve_on_own_thread(
            Router::new()
                .route("/{millis}", get(sleep))
                .with_batch(layer),
        );
        let single = client(true);
        let gathering =
            GatherLayer::new(BatchRequest::multipart(format!("{base}/batch"))).layer(client(true));
        let round =
            async || median_wait(&gathering, &base).await / median_wait(&single, &base).await;
        let ratio = median(Vec::from_iter((0..7).map(|_| runtime.block_on(round()))));
        println!("{name}: the median caller waits {ratio:.2} times as long as when sent singly");
    }
}
