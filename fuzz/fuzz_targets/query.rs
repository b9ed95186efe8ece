#![no_main]

use tower_http_batch::format::Query;
use tower_http_batch_fuzz::{FORM, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    post(Query::ecs(), FORM, data, Vec::new());
});
