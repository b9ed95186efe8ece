#![no_main]

use tower_http_batch::format::{Query, Soap};
use tower_http_batch_fuzz::{FORM, post};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // The input is two responses, separated by `|`. The length of each decides whether it is a
    // success.
    let answer = |body: &[u8]| ([200, 500][body.len() % 2], body.to_vec().into());
    let answers = || data.splitn(2, |&byte| byte == b'|').map(answer).collect();
    let batch = b"Operation=A,B&A.1.X&A.2.X&B.1.X";
    post(Query::ecs(), FORM, batch, answers());
    let batch = b"<Envelope><Body><A><Request/><Request/></A></Body></Envelope>";
    post(Soap::ecs(), "text/xml", batch, answers());
});
