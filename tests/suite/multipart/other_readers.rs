//! On random input, this crate's parsers agree with httparse and multer.

use axum::Router;
use proptest::prelude::*;
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[test]
fn heads_are_read_as_httparse_reads_them() {
    let heads =
        r"[I-Z]{1,6} /x[a-z?=%]{0,6} HTTP/1\.[01]\r?\n([xX]-[a-bA-B]:[ -~\té]{0,8}\r?\n){0,4}\r?\n";
    for_all(
        prop_oneof![
            heads,
            heads.prop_map(|head| format!("GET {}", head.split_once(' ').unwrap().1))
        ],
        |head| {
            let mut headers = [httparse::EMPTY_HEADER; 8];
            let mut theirs = httparse::Request::new(&mut headers);
            assert!(theirs.parse(head.as_bytes()).unwrap().is_complete());
            let ours = block_on(seen(&head));
            assert_eq!(
                (ours["method"].as_str(), ours["uri"].as_str()),
                (theirs.method, theirs.path)
            );
            for name in ["x-a", "x-b"] {
                let values = theirs
                    .headers
                    .iter()
                    .filter(|header| header.name.eq_ignore_ascii_case(name));
                let values: Vec<_> = values
                    .map(|header| String::from_utf8_lossy(header.value))
                    .collect();
                assert_eq!(
                    ours["headers"][name].as_str().unwrap_or(""),
                    values.join("|"),
                    "{name:?}"
                );
            }
        },
    );
}

#[test]
fn uploads_are_read_as_multer_reads_them() {
    let app = Router::new().fallback(async |mut form: axum::extract::Multipart| {
        let field = form.next_field().await.unwrap().unwrap();
        axum::Json(json!([
            field.file_name(),
            field.bytes().await.unwrap().to_vec()
        ]))
    });
    let batched = app.clone().with_batch(BatchLayer::new());
    let calls = json!([{"method": "POST", "relative_url": "a", "attached_files": "f"}]);
    let names = r#"([ !#-\[a-zé]|\\"|--Z9|%0D%0A){1,8}"#;
    for_all((AWKWARD, names, 1..200usize), |(file, name, frame)| {
        let part = |parameters: &str, content: &str| {
            format!("--Z9\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{content}\r\n")
        };
        let upload = part(&format!(r#"name="f"; filename="{name}""#), &file);
        let body = upload + &part("name=batch", &calls.to_string()) + "--Z9--";
        let request = || sized("/batch", "multipart/form-data; boundary=Z9", &body, frame);
        let theirs = block_on(send(&app, request())).json();
        assert_eq!(block_on(send(&batched, request())).inner(0), theirs);
    });
}
