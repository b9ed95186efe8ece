#![no_main]

use tower_http_batch::format::Multipart;
use tower_http_batch_fuzz::{MIXED, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    post(Multipart::new(), MIXED, data, Vec::new());
});
