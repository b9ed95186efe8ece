//! `GatherLayer` must read the same responses however the stream is cut into frames.

#![no_main]

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{TryStreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, StreamBody};
use tower::{Layer, ServiceExt};
use tower_http_batch::client::{BatchRequest, GatherBody, GatherLayer};
use tower_http_batch_fuzz::MIXED;

/// Returns what each of two callers gets if the response `body` arrives in frames of `size` bytes.
async fn results(body: &[u8], size: usize) -> Vec<Option<(u16, Bytes)>> {
    let frames = Vec::from_iter(body.chunks(size).map(Bytes::copy_from_slice));
    let server = tower::service_fn(move |request: Request<GatherBody>| {
        let frames = if request.uri() == "/batch" {
            frames.clone()
        } else {
            Vec::new()
        };
        let frames = stream::iter(frames.into_iter().map(Ok::<_, Infallible>));
        let body = StreamBody::new(frames.map_ok(http_body::Frame::data));
        std::future::ready(Response::builder().header("content-type", MIXED).body(body))
    });
    let client = GatherLayer::new(BatchRequest::multipart("/batch")).layer(server);
    let call = async |_| {
        let request = Request::new(Empty::<Bytes>::new());
        let response = client.clone().oneshot(request).await.ok()?;
        let status = response.status().as_u16();
        Some((status, response.collect().await.unwrap().to_bytes()))
    };
    join_all((0..2).map(call)).await
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&size, body)) = data.split_first() else {
        return;
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let whole = runtime.block_on(results(body, usize::MAX));
    let cut = runtime.block_on(results(body, usize::from(size % 16) + 1));
    // A syntax error may cost more callers in one case than in the other.
    for (whole, cut) in whole.into_iter().zip(cut) {
        if whole.is_some() && cut.is_some() {
            assert_eq!(whole, cut);
        }
    }
});
