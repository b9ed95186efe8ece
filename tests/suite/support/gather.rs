//! Clients that gather their requests, and a server that notes how the requests arrive.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use futures_util::future::join_all;
use tower::ServiceExt;
use tower_http_batch::client::{BatchRequest, Error, Gather, GatherLayer};
use tower_http_batch::{BatchLayer, CallInfo, RouterExt};

use super::{TestResponse, read, routes};

type Template = fn() -> BatchRequest;

/// A template in each format, with the format's name, for the endpoints of `every_format`.
pub(crate) const TEMPLATES: [(&str, Template); 4] = [
    ("multipart", || BatchRequest::multipart("/batch")),
    ("JSON", || BatchRequest::json("/batch")),
    ("OData JSON", || BatchRequest::odata("/$batch")),
    ("OData multipart", || {
        BatchRequest::odata_multipart("/$batch")
    }),
];

/// The sizes of the batches that the server has had, and 1 for each request that came alone.
#[derive(Clone, Default)]
pub(crate) struct Sent(Arc<Mutex<Vec<usize>>>);

impl Sent {
    pub(crate) fn sizes(&self) -> Vec<usize> {
        let mut sizes = self.0.lock().unwrap().clone();
        sizes.sort();
        sizes
    }
}

pub(crate) fn server(layer: BatchLayer) -> (Router, Sent) {
    let sent = Sent::default();
    let (batches, singles) = (sent.clone(), sent.clone());
    let layer = layer.check_batch(move |batch| {
        batches.0.lock().unwrap().push(batch.size());
        Ok(())
    });
    let count = tower::util::MapRequestLayer::new(move |request: Request| {
        if request.extensions().get::<CallInfo>().is_none() {
            singles.0.lock().unwrap().push(1);
        }
        request
    });
    (routes().layer(count).with_batch(layer), sent)
}

pub(crate) fn gathering() -> GatherLayer {
    GatherLayer::new(BatchRequest::multipart("/batch"))
}

pub(crate) fn get(uri: &str) -> Request {
    http::Request::get(uri).body(Body::empty()).unwrap()
}

pub(crate) async fn one(client: &Gather<Router>, request: Request) -> Result<TestResponse, Error> {
    Ok(read(client.clone().oneshot(request).await?).await)
}

pub(crate) async fn all(
    client: &Gather<Router>,
    requests: impl IntoIterator<Item = Request>,
) -> Vec<Result<TestResponse, Error>> {
    join_all(requests.into_iter().map(|request| one(client, request))).await
}
