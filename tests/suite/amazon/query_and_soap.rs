//! Amazon's query and SOAP formats.

use axum::Router;
use axum::extract::Request;
use roxmltree::Document;
use tower_http_batch::format::{Query, Soap};
use tower_http_batch::{BatchLayer, Refusal, RouterExt};

use crate::support::*;

fn layer() -> BatchLayer {
    BatchLayer::empty()
        .endpoint("/alexa", Query::alexa().answer_in_json())
        .endpoint("/ecs", Query::ecs().answer_in_json())
        .endpoint("/xml", Query::ecs().max_calls(30))
        .endpoint("/mirror", Soap::ecs())
        .endpoint("/soap", Soap::alexa())
}

fn get(uri: &str) -> Request {
    http::Request::get(uri).body(Default::default()).unwrap()
}

fn soap(body: &str) -> String {
    format!(
        r#"<?xml version="1.0"?><s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns:a="urn:a"><s:Header><a:Key>k</a:Key></s:Header><s:Body>{body}</s:Body></s:Envelope>"#
    )
}

/// Returns each element without child elements, as `{namespace}name=text`.
fn leaves(xml: &str) -> Vec<String> {
    let document = Document::parse(xml).unwrap_or_else(|error| panic!("{error}: {xml}"));
    let leaves = document
        .descendants()
        .filter(|node| node.is_element() && node.first_element_child().is_none());
    leaves
        .map(|node| {
            format!("{:?}={}", node.tag_name(), node.text().unwrap_or("")).replace("{}", "")
        })
        .collect()
}

#[tokio::test]
async fn thirty_calls_sorted_as_text_come_back_in_order() {
    let mut pairs: Vec<_> = (1..=30).map(|n| format!("T.{n}.Url={n}")).collect();
    pairs.sort();
    let response = send(
        &app(layer()),
        get(&format!(
            "/alexa?{}&Action=T&Key=k&Shared.S=1",
            pairs.join("&")
        )),
    )
    .await;
    for n in 1..=30 {
        assert_eq!(
            response.inner(n - 1)["uri"],
            format!("/alexa?Action=T&Key=k&S=1&Url={n}"),
            "n {n:?}"
        );
    }
}

#[tokio::test]
async fn own_parameters_win_and_values_keep_their_bytes() {
    let form = "Operation=A%2CB&A.Shared.S=1&A.1.S=2&A.2.Item.2.Id=%26+%2C<&B.1.X=";
    let response = send(&app(layer()), post("/ecs?Key=k", FORM, form)).await;
    let bodies = [
        "Operation=A&S=2",
        "Operation=A&S=1&Item.2.Id=%26+%2C<",
        "Operation=B&X=",
    ];
    for (slot, body) in bodies.into_iter().enumerate() {
        let seen = response.inner(slot);
        assert_eq!(
            [&seen["method"], &seen["uri"], &seen["body"]],
            ["POST", "/ecs?Key=k", body],
            "slot {slot:?}"
        );
    }
}

#[tokio::test]
async fn a_syntax_error_or_a_check_rejects_everything_in_xml() {
    let check = layer().max_request_bytes(100_000).check_batch(|batch| {
        match batch
            .calls()
            .iter()
            .any(|call| call.body().to_bytes().ends_with(b"Urll="))
        {
            true => Err(Refusal::new(
                http::StatusCode::BAD_REQUEST,
                "<Urll> is misspelt",
            )),
            false => Ok(()),
        }
    });
    let (app, calls) = counted(check);
    let wide: String = (2..=30).map(|n| format!("&T.{n}.U=")).collect();
    for (form, status, cause) in [
        ("T&T.3.U=".into(), 400, "`T.2` is missing"),
        ("T&T.0.U=".into(), 400, "bad number"),
        ("T&T.99999999999999999999.U=".into(), 400, "limit of 30"),
        ("T&X.1.U=".into(), 400, "`X.1.U` is not for"),
        ("T&T.1.Operation=X".into(), 400, "can set"),
        ("T,A,B".into(), 400, "limit of 2"),
        ("T,<".into(), 400, "not a name"),
        ("T&T.2.Urll=".into(), 400, "<Urll> is misspelt"),
        (
            format!("T&Shared.V={}{wide}", "x".repeat(5000)),
            413,
            "expand past",
        ),
        (
            format!("T&V={}", "x".repeat(100_000)),
            413,
            "over the limit",
        ),
    ] {
        let response = send(
            &app,
            post("/xml", FORM, format!("T.1.U=a&Operation={form}")),
        )
        .await;
        assert_eq!(response.status, status, "{cause:?}: {response:?}");
        assert!(
            leaves(response.text())[1].contains(cause),
            "{cause:?}: {response:?}"
        );
    }
    assert_eq!(calls.get(), 0);
}

#[tokio::test]
async fn a_request_that_is_not_a_batch_passes_on_whole() {
    let app = app(layer().max_request_bytes(100));
    assert_eq!(
        send(&app, get("/ecs?Operation=Add&Item.1.Id=a"))
            .await
            .json()["uri"],
        "/ecs?Operation=Add&Item.1.Id=a"
    );
    let single = soap("<Op><Request/></Op>");
    for (path, media, body) in [
        ("/ecs", FORM, "Operation=A".into()),
        ("/ecs", FORM, "x".repeat(999)),
        ("/soap", "text/xml", single),
    ] {
        let pieces: Vec<_> = body
            .as_bytes()
            .chunks(7)
            .map(|piece| Ok(piece.to_vec().into()))
            .collect();
        assert_eq!(
            send(&app, post(path, media, frames(pieces))).await.json()["body"],
            body,
            "{path:?}"
        );
    }
}

/// Returns an app that responds to `N=n` with the nth of several odd XML responses.
fn app_with_odd_responses() -> Router {
    const ANSWERS: [(u16, &[u8]); 8] = [
        (404, b""),
        (200, b"<?xml version='1.0'?><TResponse xmlns='urn:t'><OperationRequest>1</OperationRequest><Items>a</Items></TResponse>"),
        (200, b"<p:TResponse xmlns:p='urn:p'><p:OperationRequest/><p:Items><![CDATA[<]]></p:Items><Bare/></p:TResponse>"),
        (400, b"<Response><Errors><Error><Code>Own</Code></Error></Errors></Response>"),
        (200, b"<open> & ]]>"),
        (200, b"<x:a/>"),
        (200, b"\xff\0"),
        (200, b"<TResponse>loose<b/></TResponse>"),
    ];
    let app = Router::new().fallback(async |uri: http::Uri| {
        let (status, body) = ANSWERS[uri
            .query()
            .unwrap()
            .rsplit('=')
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()];
        (http::StatusCode::from_u16(status).unwrap(), body)
    });

    app.with_batch(layer())
}

#[tokio::test]
async fn any_responses_merge_into_one_well_formed_document() {
    let calls: String = (0..8).map(|n| format!("&T.{}.N={n}", n + 1)).collect();

    let response = send(
        &app_with_odd_responses(),
        get(&format!("/xml?Operation=T{calls}")),
    )
    .await;

    let expected = [
        "{urn:t}OperationRequest=1",
        "{urn:t}Code=NotFound",
        "{urn:t}Message=status 404",
        "{urn:t}Items=a",
        "{urn:p}Items=<",
        "Bare=",
        "Code=Own",
        "{urn:t}Text=<open> & ]]>",
        "{urn:t}Text=<x:a/>",
        "{urn:t}Base64=/wA=",
        "b=",
    ];
    assert_eq!(leaves(response.text()), expected);
    assert!(response.text().contains("loose"));
}

#[tokio::test]
async fn several_operations_merge_under_one_root() {
    let request = get("/xml?Operation=T,U&T.1.N=1&U.1.N=0");

    let response = send(&app_with_odd_responses(), request).await;

    let document = Document::parse(response.text()).unwrap();
    let root = document.root_element();
    let children = Vec::from_iter(root.children().map(|child| child.tag_name().name()));
    assert_eq!(root.tag_name(), ("urn:t", "MultiOperationResponse").into());
    assert_eq!(children, ["TResponse", "UResponse"]);
}

#[tokio::test]
async fn namespaces_headers_cdata_and_entities_survive_splitting_and_merging() {
    let body = soap(
        r#"<a:Op><a:Shared xmlns:b="urn:b"><b:S>&lt;&#233;</b:S><a:V>shared</a:V></a:Shared>
        <a:Request xmlns:b="urn:other"><a:V><![CDATA[<1>]]></a:V></a:Request><a:Request/></a:Op>"#,
    );
    let response = send(&app(layer()), post("/mirror", "text/xml", body)).await;
    assert_eq!(
        leaves(response.text()),
        [
            "{urn:a}Key=k",
            "{urn:b}S=<é",
            "{urn:a}V=<1>",
            "{urn:b}S=<é",
            "{urn:a}V=shared"
        ]
    );
}

#[tokio::test]
async fn each_soap_call_has_its_own_action_and_the_first_ones_credentials() {
    let app = Router::new().fallback(async |headers: http::HeaderMap, body: String| {
        format!(
            "{:?} {:?}",
            headers["soapaction"].to_str().unwrap(),
            leaves(&body)
        )
    });
    let app = app.with_batch(layer());
    for (path, body, expected) in [
        (
            "/mirror",
            "<MultiOperation><Id>1</Id><A><Request/></A><B><Request/></B></MultiOperation>",
            r#"Text="\"urn:x/B\"" ["{urn:a}Key=k", "Id=1", "Request="]"#,
        ),
        (
            "/soap",
            "<A><Request><Signature>s</Signature><U>1</U></Request><Request><U>2</U></Request></A>",
            r#"Text="\"urn:x/A\"" ["{urn:a}Key=k", "Signature=s", "U=2"]"#,
        ),
    ] {
        let request = with(
            post(path, "text/xml", soap(body)),
            &[("soapaction", "\"urn:x/MultiOperation\"")],
        );
        assert_eq!(
            leaves(send(&app, request).await.text())[1],
            expected,
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn a_declared_encoding_is_read() {
    let body =
        soap("<A><Shared/><Request>é</Request></A>").replace("?>", " encoding='ISO-8859-1'?>");
    let latin1: Vec<u8> = body.chars().map(|c| c as u8).collect();
    assert_eq!(
        leaves(
            send(&app(layer()), post("/mirror", "text/xml", latin1))
                .await
                .text()
        )[1],
        "Request=é"
    );
}

#[tokio::test]
async fn a_rejected_soap_batch_is_a_fault() {
    let (app, calls) = counted(layer().max_request_bytes(10_000));
    let two = |first: &str| {
        soap(&format!(
            "<A><Shared>{first}</Shared><Request/><Request/></A>"
        ))
    };
    for (body, cause) in [
        (
            two("").replace("?>", "?><!DOCTYPE a [<!ENTITY e 'x'>]>"),
            "DTD",
        ),
        (two("&e;"), "entity"),
        (two("<open>"), "cannot be read"),
        (
            two(&format!("{}{}", "<a>".repeat(70), "</a>".repeat(70))),
            "64 levels",
        ),
        (two(&format!("<V>{}</V>", "x".repeat(6000))), "expand past"),
        (soap("<A><Request/><Request/><Request/></A>"), "limit of 2"),
    ] {
        let fault = leaves(send(&app, post("/mirror", "text/xml", body)).await.text());
        assert_eq!(fault[0], "faultcode=soap:Client", "{cause:?}: {fault:?}");
        assert!(fault[1].contains(cause), "{cause:?}: {fault:?}");
    }
    assert_eq!(calls.get(), 0);
}

#[tokio::test]
async fn a_fault_for_a_well_formed_envelope_has_status_500() {
    let app = app(layer());
    for (body, status) in [
        ("<A><Request/><Request/><Request/></A>", 500),
        ("<A><Shared/><open></A>", 400),
    ] {
        send(&app, post("/mirror", "text/xml", soap(body)))
            .await
            .assert_rejected(status, "soap:Client");
    }
}

#[tokio::test]
async fn an_envelope_in_another_namespace_is_the_apps() {
    for namespace in ["http://www.w3.org/2003/05/soap-envelope", "urn:other"] {
        let body = soap("<A><Request/><Request/></A>")
            .replace("http://schemas.xmlsoap.org/soap/envelope/", namespace);
        assert_eq!(
            send(&app(layer()), post("/mirror", "text/xml", body.clone()))
                .await
                .text(),
            body,
            "{namespace:?}"
        );
    }
}

#[tokio::test]
async fn a_must_understand_fault_stays_a_fault() {
    let handler = async |body: String| {
        let fault = "<s:Fault><faultcode>s:MustUnderstand</faultcode><faultstring>Key</faultstring></s:Fault>";
        if body.contains("Done") {
            (http::StatusCode::OK, soap("<R><Done/></R>"))
        } else {
            (http::StatusCode::INTERNAL_SERVER_ERROR, soap(fault))
        }
    };
    let app = axum::Router::new().fallback(handler).with_batch(layer());
    for (first, elements) in [("", &["Fault"][..]), ("<Done/>", &["Fault", "R"])] {
        let body = soap(&format!("<A><Request>{first}</Request><Request/></A>"));
        let response = send(&app, post("/mirror", "text/xml", body)).await;
        response.assert_rejected(500, ":MustUnderstand");
        let document = Document::parse(response.text()).unwrap();
        let body = document.root_element().last_element_child().unwrap();
        assert_eq!(
            Vec::from_iter(body.children().map(|child| child.tag_name().name())),
            elements,
            "{first:?}"
        );
    }
}

#[tokio::test]
async fn a_charset_in_the_content_type_is_read_in_batches_and_in_responses() {
    const LATIN1: &str = "text/xml; charset=iso-8859-1";
    let latin1 = |text: &str| Vec::from_iter(text.chars().map(|c| c as u8));
    let mirror = axum::Router::new()
        .fallback(async move |body: String| ([("content-type", LATIN1)], latin1(&body)));
    let body = soap("<A><Shared><S>Bücher</S></Shared><Request><V>Café</V></Request></A>");
    let response = send(
        &mirror.with_batch(layer()),
        post("/mirror", LATIN1, latin1(&body)),
    )
    .await;
    response.assert_rejected(200, "<S>Bücher</S><V>Café</V>");
}

#[tokio::test]
async fn responses_with_many_children_merge_whole() {
    let many = format!(
        "<R xmlns='urn:r'>{}<OperationRequest/></R>",
        "<I>1</I>".repeat(100)
    );
    let app = axum::Router::new()
        .fallback(many)
        .with_batch(crate::support::formats::every_format());
    let response = send(&app, get("/query?Action=A&A.1.B=&A.2.B=")).await;
    let wanted = format!(
        "<R xmlns='urn:r'><OperationRequest/>{}</R>",
        "<I>1</I>".repeat(200)
    );
    assert!(response.text().ends_with(&wanted), "{response:?}");
}
