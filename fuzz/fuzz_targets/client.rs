#![no_main]

use http_body_util::Full;
use tower_http_batch::client::BatchRequest;
use tower_http_batch_fuzz::MIXED;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for batch in [
        BatchRequest::multipart("/"),
        BatchRequest::json("/"),
        BatchRequest::odata("/"),
        BatchRequest::odata_multipart("/"),
    ] {
        let response = http::Response::builder()
            .header("content-type", MIXED)
            .body(Full::new(data))
            .unwrap();
        if let Ok(answers) = futures_executor::block_on(batch.get("/").get("/").read(response)) {
            assert_eq!(answers.len(), 2);
        }
    }
});
