#![no_main]

use tower_http_batch::format::Soap;
use tower_http_batch_fuzz::post;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    post(
        Soap::alexa().max_operations(2),
        "text/xml",
        data,
        Vec::new(),
    );
});
