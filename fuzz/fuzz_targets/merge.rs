#![no_main]

use tower_http_batch::format::{Query, Soap};
use tower_http_batch_fuzz::{FORM, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let answer = Some((
        if data.len().is_multiple_of(2) {
            200
        } else {
            500
        },
        data,
    ));
    post(
        Query::ecs(),
        FORM,
        b"Operation=A,B&A.1.X&A.2.X&B.1.X",
        answer,
    );
    let batch = b"<Envelope><Body><A><Request/><Request/></A></Body></Envelope>";
    post(Soap::ecs(), "text/xml", batch, answer);
});
