//! Decoding alone, against multer and httparse.

use bytes::Bytes;
use http::Request;
use tokio::runtime::Runtime;
use tower::Service;
use tower_http_batch::{BatchLayer, Refusal};

use crate::work::{self, Envelope, ratio};

/// Returns the same requests as the layer makes, by way of multer and httparse.
async fn decode_with_multer(envelope: &Envelope) -> Vec<Request<Bytes>> {
    let body =
        futures_util::stream::iter([Ok::<_, std::convert::Infallible>(envelope.body.clone())]);
    let (mut parts, inherited, mut requests) = (
        multer::Multipart::new(body, "batch_boundary"),
        work::headers(),
        Vec::new(),
    );
    while let Some(part) = parts.next_field().await.unwrap() {
        let (bytes, mut headers) = (part.bytes().await.unwrap(), [httparse::EMPTY_HEADER; 16]);
        let mut head = httparse::Request::new(&mut headers);
        let body = bytes.slice(head.parse(&bytes).unwrap().unwrap()..);
        let mut request = Request::builder()
            .method(head.method.unwrap())
            .uri(head.path.unwrap())
            .body(body)
            .unwrap();
        *request.headers_mut() = inherited.clone();
        requests.push(request);
    }
    requests
}

pub(crate) fn run(runtime: &Runtime) {
    // A batch check sees every call as a request, and its rejection keeps them from running.
    let mut decoder = work::batched(BatchLayer::new().check_batch(|batch| {
        assert_eq!(batch.calls().len(), 1000);
        Err(Refusal::forbidden("decoded"))
    }));
    let envelope = Envelope::new("multipart", 1000);
    let theirs = async || decode_with_multer(&envelope).await.len();
    let ours = async || {
        assert_eq!(
            decoder.call(envelope.request()).await.unwrap().status(),
            403
        )
    };
    println!(
        "decoding, times as fast as multer and httparse: {:.2}",
        ratio(runtime, theirs, ours)
    );
}
