#![no_main]

use tower_http_batch::format::OData;
use tower_http_batch_fuzz::{MIXED, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let media = if data.starts_with(b"{") {
        "application/json"
    } else {
        MIXED
    };
    post(
        OData::new().groups_without_rollback(),
        media,
        data,
        Vec::new(),
    );
});
