//! A reverse proxy with a batch endpoint, which routes by path prefix.

mod replica;

use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::{BoxError, Router};
use http::{StatusCode, Uri};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tower::balance::p2c::Balance;
use tower::discover::ServiceList;
use tower::load::{CompleteOnResponse, PendingRequestsDiscover};
use tower::load_shed::error::Overloaded;
use tower::timeout::error::Elapsed;
use tower::{ServiceBuilder, service_fn};
use tower_http_batch::{BatchLayer, RouterExt, format::OData};

use replica::Replica;

/// The limits of each backend.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// How many requests may await a response from the backend's replicas.
    pub(crate) concurrency: usize,
    /// How many more requests may wait. A whole batch should fit.
    pub(crate) queue: usize,
    /// How long a request may wait for the head of its response, including its time in the queue.
    pub(crate) timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            concurrency: 16,
            queue: 4096,
            timeout: Duration::from_secs(20),
        }
    }
}

/// Returns a gateway for `backends`. Each is a path prefix and the URLs of its replicas.
pub(crate) fn gateway(
    backends: impl IntoIterator<Item = (String, Vec<Uri>)>,
    limits: Limits,
) -> Router {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let client = Client::builder(TokioExecutor::new()).build(connector);

    let mut app = Router::new();
    for (prefix, urls) in backends {
        let replicas = Vec::from_iter(urls.into_iter().map(|url| {
            let replica = Replica::new(client.clone(), &prefix, url);
            service_fn(move |request| replica.clone().forward(request))
        }));
        let replicas = ServiceList::new(replicas);
        let replicas = PendingRequestsDiscover::new(replicas, CompleteOnResponse::default());
        let backend = ServiceBuilder::new()
            .layer(HandleErrorLayer::new(status_of))
            .timeout(limits.timeout)
            .load_shed()
            .buffer(limits.queue)
            .concurrency_limit(limits.concurrency)
            .service(Balance::new(replicas));
        app = app.nest_service(&prefix, backend);
    }

    // The batch's timeout also covers a backend that stalls within a body.
    let layer = BatchLayer::new()
        .endpoint("/$batch", OData::new())
        .timeout(limits.timeout + Duration::from_secs(5));
    app.with_batch(layer)
}

/// Turns an error into a response. Otherwise, each would be the same 500 in its slot.
async fn status_of(error: BoxError) -> (StatusCode, &'static str) {
    tracing::warn!(
        error = &*error as &dyn std::error::Error,
        "a backend did not respond"
    );
    if error.is::<Overloaded>() {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "the backend's queue is full",
        )
    } else if error.is::<Elapsed>() {
        (
            StatusCode::GATEWAY_TIMEOUT,
            "the backend did not respond in time",
        )
    } else {
        (
            StatusCode::BAD_GATEWAY,
            "the connection to the backend failed",
        )
    }
}
