//! Batched equals alone, on random input. The seed is fixed.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use tower_http_batch::client::BatchRequest;
use tower_http_batch::format::{OData, Query, Soap};
use tower_http_batch::{BatchLayer, Refusal, RouterExt};

use crate::support::*;

/// Text that means something to one of the formats.
const AWKWARD: &str = r#"([ -~]|\r\n|\n|\r|é|☃|\x00|"|\\|<|]]>|--batch|%2C){0,12}"#;

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build();
    runtime.unwrap().block_on(future)
}

fn layer() -> BatchLayer {
    (BatchLayer::new().endpoint("/$batch", OData::new()))
        .endpoint("/q", Query::alexa().answer_in_json())
        .endpoint("/mirror", Soap::alexa())
}

prop_compose! {
    fn request()(
        method in select(vec!["GET", "POST", "PUT", "PATCH", "DELETE"]),
        uri in r"/(mirror|status/(201|404|500)|x[a-z%:@$(){}]{0,5}(/[a-z]\.?){0,2})(\?[a-z=&%+'/?]{0,9})?",
        headers in proptest::collection::btree_map("x-[a-c]", "[!-~]([ -~]{0,9}[!-~])?", 0..3),
        media in select(vec!["text/plain", "application/octet-stream", FORM]),
        body in AWKWARD,
    ) -> http::Request<Bytes> {
        let mut request = http::Request::builder().method(method).uri(uri).header("content-type", media);
        if !body.is_empty() || matches!(method, "POST" | "PUT" | "PATCH") {
            request = request.header("content-length", body.len());
        }
        headers.iter().fold(request, |request, (name, value)| request.header(name, value)).body(body.into()).unwrap()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_call_is_served_as_if_alone_however_the_envelope_is_split(requests in vec(request(), 1..5), frame in 1..200usize) {
        let app = app(layer());
        for batch in [BatchRequest::multipart("/batch"), BatchRequest::json("/batch"), BatchRequest::odata("/$batch")] {
            let batch = requests.iter().cloned().fold(batch, BatchRequest::call);
            let (head, body) = batch.to_request().unwrap().into_parts();
            let pieces: Vec<_> = block_on(read(http::Response::new(body))).body.chunks(frame).map(|piece| Ok(piece.to_vec().into())).collect();
            let response = block_on(tower::ServiceExt::oneshot(app.clone(), Request::from_parts(head, frames(pieces)))).unwrap();
            let answers = block_on(batch.read(response)).unwrap();
            for (index, request) in requests.iter().enumerate() {
                let alone = block_on(send(&app, request.clone().map(Body::from)));
                prop_assert_eq!((answers[index].status().as_u16(), answers[index].body()), (alone.status, &alone.body));
                prop_assert!(alone.body.is_empty() || answers[index].headers().get("content-type") == alone.headers.get("content-type"));
            }
        }
    }

    #[test]
    fn an_amazon_call_is_served_as_if_alone(values in vec(AWKWARD, 2..5)) {
        let app = app(layer());
        let encoded: Vec<String> = values.iter().map(|value| form_urlencoded::byte_serialize(value.as_bytes()).collect()).collect();
        let form: String = (1..).zip(&encoded).map(|(n, value)| format!("&T.{n}.V={value}")).collect();
        let answer = block_on(send(&app, post("/q", FORM, format!("Action=T{form}"))));
        for (slot, value) in encoded.iter().enumerate() {
            let form = format!("Action=T&V={value}");
            let alone = with(post("/q", FORM, form.clone()), &[("content-length", &form.len().to_string())]);
            prop_assert_eq!(answer.inner(slot), block_on(send(&app, alone)).json());
        }

        let values: Vec<_> = values.iter().map(|value| value.replace('\0', "")).collect();
        let escape = |value: &String| value.chars().map(|c| format!("&#{};", u32::from(c))).collect::<String>();
        let requests: String = values.iter().map(|value| format!("<Request>{}</Request>", escape(value))).collect();
        let answer = block_on(send(&app, post("/mirror", "text/xml", format!("<Envelope><Body><A>{requests}</A></Body></Envelope>"))));
        let document = roxmltree::Document::parse(answer.text()).unwrap();
        let seen: Vec<_> = document.descendants().filter(|node| node.has_tag_name("Request")).map(|node| node.text().unwrap_or("")).collect();
        prop_assert_eq!(seen, values);
    }

    #[test]
    fn heads_are_read_as_httparse_reads_them(head in r"[A-Z]{1,6} /x[a-z?=%]{0,6} HTTP/1\.[01]\r?\n([xX]-[a-bA-B]:[ -~\té]{0,8}\r?\n){0,4}\r?\n") {
        let mut headers = [httparse::EMPTY_HEADER; 8];
        let mut theirs = httparse::Request::new(&mut headers);
        prop_assume!(theirs.parse(head.as_bytes()).is_ok() && theirs.method != Some("HEAD"));
        let ours = block_on(seen(&head));
        prop_assert_eq!((ours["method"].as_str(), ours["uri"].as_str()), (theirs.method, theirs.path));
        for name in ["x-a", "x-b"] {
            let values = theirs.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
            let values: Vec<_> = values.map(|header| String::from_utf8_lossy(header.value)).collect();
            prop_assert_eq!(ours["headers"][name].as_str().unwrap_or(""), values.join("|"));
        }
    }

    #[test]
    fn uploads_are_read_as_multer_reads_them(file in AWKWARD, name in r"[ !#-\[a-zé]{1,8}") {
        let body = format!(
            "--Z9\r\nContent-Disposition: form-data; filename=\"{name}\"; name=\"f\"\r\n\r\n{file}\r\n--Z9\r\nContent-Disposition: form-data; name=batch\r\n\r\n{}\r\n--Z9--",
            json!([{"method": "POST", "relative_url": "a", "attached_files": "f"}]),
        );
        let app = Router::new().fallback(async |mut form: axum::extract::Multipart| {
            let field = form.next_field().await.unwrap().unwrap();
            axum::Json(json!([field.file_name(), field.bytes().await.unwrap().to_vec()]))
        });
        let request = || post("/batch", "multipart/form-data; boundary=Z9", body.clone());
        let theirs = block_on(send(&app, request())).json();
        prop_assert_eq!(block_on(send(&app.with_batch(BatchLayer::new()), request())).inner(0), theirs);
    }

    #[test]
    fn ids_and_messages_stay_text(text in AWKWARD) {
        let message = text.clone();
        let app = app(layer().check_call(move |_| Err(Refusal::forbidden(&*message).with_kind(message.clone()))));
        let odata = json!({"requests": [{"id": text, "method": "get", "url": "a"}]});
        let slots = block_on(send(&app, post("/$batch", "application/json", odata.to_string()))).json()["responses"].take();
        prop_assert_eq!([&slots[0]["id"], &slots[0]["body"]["error"]["message"]], [&text; 2].map(String::as_str));
        let error = block_on(send(&app, batch("/batch", ["GET /a"]))).parts();
        prop_assert_eq!((error.len(), error[0].json()["error"]["type"].take()), (1, json!(text)));
        let soap = block_on(send(&app, post("/mirror", "text/xml", "<Envelope><Body><A><Shared/><Request/></A></Body></Envelope>")));
        let document = roxmltree::Document::parse(soap.text()).unwrap();
        let shown = document.descendants().find(|node| node.has_tag_name("Message")).unwrap();
        prop_assert_eq!(shown.text().unwrap_or(""), text.replace('\0', "\u{fffd}"));
    }

    #[test]
    fn any_graph_runs_each_call_once_after_its_parents(
        calls in vec((vec(any::<prop::sample::Index>(), 0..3), 0..4u64, 0..8u8), 1..25),
        (concurrency, deadline, patience, mode) in (1..6usize, 1..30u64, 1..60u64, 0..3usize),
    ) {
        // Parents have lower numbers, and stand later in the list.
        let parents = |n: usize| Vec::from_iter(calls[n].0.iter().filter(|_| n > 0).map(|index| index.index(n)));
        let list: Value = (0..calls.len()).rev().map(|n| json!({"name": n, "relative_url": n.to_string(), "depends_on": parents(n), "omit_response_on_success": false})).collect();
        let (log, running, script) = (Arc::new(Mutex::new(Vec::new())), Arc::new(()), calls.clone());
        let (events, tokens) = (log.clone(), Arc::downgrade(&running));
        let app = Router::new().fallback(move |uri: http::Uri| async move {
            let (n, _token): (usize, _) = (uri.path()[1..].parse().unwrap(), tokens.upgrade());
            events.lock().unwrap().push(("start", n, tokens.strong_count() - 1));
            tokio::time::sleep(secs(script[n].1)).await;
            match script[n].2 {
                0 => std::panic::resume_unwind(Box::new(())),
                1 => return http::StatusCode::CONFLICT,
                _ => events.lock().unwrap().push(("ok", n, 0)),
            }
            http::StatusCode::OK
        });
        let layer = BatchLayer::new().concurrency(concurrency).timeout(secs(deadline));
        let app = app.with_batch([layer.clone(), layer.clone().spawn_calls(), layer.stream_answers(3)][mode].clone());
        let (answer, left) = block_on(async {
            let answer = tokio::time::timeout(secs(patience), send(&app, json_batch(list))).await;
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            (answer, Arc::strong_count(&running) - 1)
        });
        prop_assert!(left == 0 && (answer.is_ok() || patience <= deadline));
        let log = log.lock().unwrap();
        let at = |event, n| log.iter().position(|entry| (entry.0, entry.1) == (event, n));
        for (position, &(event, n, in_flight)) in log.iter().enumerate() {
            prop_assert!(at(event, n) == Some(position) && in_flight <= concurrency);
            prop_assert!(parents(n).into_iter().all(|parent| at("ok", parent).is_some_and(|ok| ok < position)));
        }
        if let Ok(answer) = answer {
            let succeeded: Vec<_> = answer.codes().into_iter().rev().map(|code| code == 200).collect();
            prop_assert_eq!(succeeded, Vec::from_iter((0..calls.len()).map(|n| at("ok", n).is_some())));
        }
    }
}
