#![no_main]

use tower_http_batch::format::Json;
use tower_http_batch_fuzz::{FORM, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // A body that starts like JSON is read as JSON under the type of a form.
    let media = if data.starts_with(b"--") {
        "multipart/form-data; boundary=b"
    } else {
        FORM
    };
    post(Json::new(), media, data, Vec::new());
});
