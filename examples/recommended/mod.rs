//! The configuration that the manual recommends to start from.

use std::time::Duration;

use tower_http_batch::BatchLayer;

pub(crate) fn batch_layer() -> BatchLayer {
    BatchLayer::new()
        .max_calls(100)
        .max_request_bytes(1 << 20)
        .max_response_bytes(4 << 20)
        .max_batches(32)
        .timeout(Duration::from_secs(30))
}
