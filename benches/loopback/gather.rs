//! The rate of 1000 concurrent small requests on loopback through `GatherLayer`, over that of the
//! same client without it. The client and the server have a thread each.

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Empty};
use tokio::runtime::Runtime;
use tower::{Layer, Service, ServiceExt};
use tower_http_batch::client::{BatchRequest, GatherLayer};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::work::{self, client};

/// Each request runs in its own task, as it would in an app.
async fn thousand<S, B>(client: &S, base: &str)
where
    S: Service<Request<Empty<Bytes>>, Response = Response<B>, Error: std::fmt::Debug, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data: Send, Error: std::fmt::Debug> + Send,
{
    let calls = (0..1000).map(|n| {
        let request =
            Request::get(format!("{base}/item/{n}")).header("authorization", "Bearer dummy");
        let response = client.clone().oneshot(request.body(Empty::new()).unwrap());
        tokio::spawn(async {
            let response = response.await.unwrap();
            assert_eq!(response.status(), 200);
            response.into_body().collect().await.unwrap().to_bytes()
        })
    });
    assert!(join_all(calls).await.iter().all(Result::is_ok));
}

pub(crate) fn run(runtime: &Runtime) {
    let base = work::serve_on_own_thread(work::router().with_batch(BatchLayer::new()));

    for (name, is_http2) in [("HTTP/1.1", false), ("HTTP/2", true)] {
        for calls in [1000, 100] {
            let template = BatchRequest::multipart(format!("{base}/batch")).max_calls(calls);
            let (direct, gathering) = (
                client(is_http2),
                GatherLayer::new(template).layer(client(is_http2)),
            );
            // This opens the connections.
            runtime.block_on(thousand(&direct, &base));
            let gain = work::ratio(
                runtime,
                async || thousand(&direct, &base).await,
                async || thousand(&gathering, &base).await,
            );
            println!("{name}, batches of {calls}: {gain:.2} times the rate");
        }
    }
}
