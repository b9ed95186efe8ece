//! On random input, a call is served like the same request sent alone.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use tower::ServiceExt;
use tower_http_batch::client::BatchRequest;
use tower_http_batch::format::{Json, Query};
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

fn request() -> impl Strategy<Value = http::Request<Bytes>> {
    let method = select(vec!["GET", "POST", "PUT", "PATCH", "DELETE"]);
    let uri =
        r"/(mirror|status/(201|404|500)|x[a-z%:@$(){}]{0,5}(/[a-z]\.?){0,2})(\?[a-z=&%+'/?]{0,9})?";
    let headers = btree_map("x-[a-c]", "[!-~]([ -~]{0,9}[!-~])?", 0..3);
    let media = select(vec!["text/plain", "application/octet-stream", FORM]);
    (method, uri, headers, media, AWKWARD).prop_map(|(method, uri, headers, media, body)| {
        let mut request = http::Request::builder().method(method).uri(uri);
        if !body.is_empty() || matches!(method, "POST" | "PUT" | "PATCH") {
            request = request.header("content-length", body.len());
        }
        for (name, value) in headers {
            request = request.header(name, value);
        }
        let request = request.header("content-type", media);
        request.body(body.into()).unwrap()
    })
}

#[test]
fn a_call_is_served_as_if_alone_however_the_envelope_is_split() {
    let app = app(every_format().endpoint("/lemric", Json::lemric()));
    for_all((vec(request(), 1..5), 1..200usize), |(requests, frame)| {
        for (case, batch) in [
            ("multipart", BatchRequest::multipart("/batch")),
            ("JSON", BatchRequest::json("/batch")),
            (
                "Lemric JSON",
                BatchRequest::json("/lemric?include_headers=true"),
            ),
            ("OData multipart", BatchRequest::multipart("/$batch")),
            ("OData JSON", BatchRequest::odata("/$batch")),
        ] {
            let batch = requests.iter().cloned().fold(batch, BatchRequest::call);
            let (head, body) = batch.to_request().unwrap().into_parts();
            let body = in_frames(&body.into_inner().unwrap(), frame);
            let response = block_on(app.clone().oneshot(Request::from_parts(head, body)));
            let responses = block_on(batch.read(response.unwrap())).unwrap();
            for (index, request) in requests.iter().enumerate() {
                let alone = block_on(send(&app, request.clone().map(Body::from)));
                let answer = &responses[index];
                assert_eq!(
                    (answer.status().as_u16(), answer.body()),
                    (alone.status, &alone.body),
                    "{case}, call {index}"
                );
                let types = [answer.headers(), &alone.headers].map(|all| all.get("content-type"));
                assert!(
                    alone.body.is_empty() || types[0] == types[1],
                    "{case}, call {index}"
                );
            }
        }
    });
}

#[test]
fn a_query_call_is_served_as_if_alone_however_the_envelope_is_split() {
    let app = app(BatchLayer::empty().endpoint("/q", Query::alexa().answer_in_json()));
    let encoded = || {
        AWKWARD.prop_map(|text| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes())))
    };
    let inputs = (encoded(), vec(encoded(), 1..5), any::<bool>(), 1..50usize);
    for_all(inputs, |(shared, values, is_get, frame)| {
        let request = |form: String| match is_get {
            true => Request::get(format!("/q?K=k&{form}"))
                .body(Body::empty())
                .unwrap(),
            false => sized("/q?K=k", FORM, &form, frame),
        };
        let own: String = (1..)
            .zip(&values)
            .map(|(n, value)| format!("&T.{n}.V={value}"))
            .collect();
        let response = block_on(send(
            &app,
            request(format!("Action=T&Shared.S={shared}{own}")),
        ));
        for (slot, value) in values.iter().enumerate() {
            let alone = request(format!("Action=T&S={shared}&V={value}"));
            let mut alone = block_on(send(&app, alone)).json();
            // A call names its operation first.
            alone["uri"] = alone["uri"]
                .as_str()
                .unwrap()
                .replace("K=k&Action=T", "Action=T&K=k")
                .into();
            assert_eq!(response.inner(slot), alone, "{value:?}");
        }
    });
}

/// Returns awkward text as the content of an element, in CDATA or in character references.
fn xml_content() -> impl Strategy<Value = String> {
    (AWKWARD, any::<bool>()).prop_map(|(text, as_cdata)| {
        let text = text.replace('\0', "");
        match as_cdata {
            true => format!("<![CDATA[{}]]>", text.replace("]]>", "]]]]><![CDATA[>")),
            false => text
                .chars()
                .map(|c| format!("&#{};", u32::from(c)))
                .collect(),
        }
    })
}

#[test]
fn a_soap_call_is_served_as_if_alone_however_the_envelope_is_split() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let mirror = async move |request| {
        let request = echo(request).await.0;
        log.lock().unwrap().push(request.clone());
        request["body"].as_str().unwrap().to_owned()
    };
    let app = Router::new().fallback(mirror).with_batch(every_format());
    let ask = |operation: String, frame| {
        let body = format!(
            "<e:Envelope xmlns:e='http://schemas.xmlsoap.org/soap/envelope/'><e:Header><H/></e:Header><e:Body><A xmlns='urn:a'><K>k</K>{operation}</A></e:Body></e:Envelope>"
        );
        let response = block_on(send(
            &app,
            sized("/soap", "text/xml; charset=utf-8", &body, frame),
        ));
        let document = roxmltree::Document::parse(response.text()).unwrap();
        let in_a = document
            .descendants()
            .filter(|node| node.has_tag_name(("urn:a", "A")));
        let nodes = in_a.flat_map(|node| node.descendants().skip(1));
        let nodes = nodes.map(|node| format!("{:?} {:?}", node.tag_name(), node.text()));
        (
            Vec::from_iter(nodes),
            std::mem::take(&mut *seen.lock().unwrap()),
        )
    };

    let cases = (xml_content(), vec(xml_content(), 1..5), 1..200usize);

    for_all(cases, |(shared, values, frame)| {
        let request = |shared: &str, value| format!("<Request>{shared}<V>{value}</V></Request>");
        let shared = format!("<S>{shared}</S>");
        let requests: String = values.iter().map(|value| request("", value)).collect();
        let batched = ask(format!("<Shared>{shared}</Shared>{requests}"), frame);
        let alone = values
            .iter()
            .map(|value| ask(request(&shared, value), frame));
        let (responses, requests): (Vec<_>, Vec<_>) = alone.unzip();
        assert_eq!(batched, (responses.concat(), requests.concat()));
    });
}
