//! Batches within all limits whose shapes might make a parser or a scheduler slow. The suite checks
//! their memory, and the benchmark `time` their growth.

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Request};
use axum::routing::any;
use bytes::Bytes;
use http::HeaderMap;
use tower_http_batch::format::{OData, Query, Soap};
use tower_http_batch::{BatchLayer, RouterExt};

const MIXED: &str = "multipart/mixed; boundary=boundary";
const FORM_DATA: &str = "multipart/form-data; boundary=boundary";
const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";
const XML: &str = "text/xml";

pub(crate) struct Shape {
    pub(crate) name: &'static str,
    uri: String,
    headers: HeaderMap,
    body: Bytes,
    /// How many calls must reach the app.
    pub(crate) calls: usize,
}

impl Shape {
    pub(crate) fn request(&self) -> Request {
        let mut request = Request::new(Body::from(self.body.clone()));
        *request.method_mut() = http::Method::POST;
        *request.uri_mut() = self.uri.parse().unwrap();
        *request.headers_mut() = self.headers.clone();
        request
    }
}

/// Returns an app whose calls all wait once, so that all are in memory together. `ran` counts them.
pub(crate) fn app(ran: impl Fn() + Clone + Send + Sync + 'static) -> Router {
    let list = async |Path(n): Path<usize>| {
        (
            [("location", "/a")],
            format!("[{}]", each(n, ",", |n| n.to_string())),
        )
    };
    let layer = BatchLayer::new()
        .endpoint("/$batch", OData::new().groups_without_rollback())
        .endpoint("/query", Query::alexa().max_calls(1000))
        .endpoint("/soap", Soap::alexa().max_calls(1000))
        .on_call(move |call| {
            if call.status() == 200 {
                ran();
            }
        });
    let wait = async |_: Request| tokio::task::yield_now().await;
    let mirror = async |body: Bytes| body;
    let routes = Router::new()
        .route("/list/{n}", any(list))
        .route("/soap", any(mirror));
    routes.fallback(wait).with_batch(layer)
}

fn each(count: usize, between: &str, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((1..=count).map(item)).join(between)
}

fn parts(count: usize, call: impl Fn(usize) -> String) -> String {
    let part = |n| format!("--boundary\r\nContent-ID: {n}\r\n\r\n{}\r\n", call(n));
    each(count, "", part) + "--boundary--"
}

fn shape(name: &'static str, (uri, media): (&str, &str), calls: usize, body: String) -> Shape {
    let headers = HeaderMap::from_iter([(http::header::CONTENT_TYPE, media.parse().unwrap())]);
    Shape {
        name,
        uri: uri.into(),
        headers,
        body: body.into(),
        calls,
    }
}

/// Returns each shape at `scale` times its usual size, for a scale up to 10.
pub(crate) fn all(scale: usize) -> Vec<Shape> {
    let groups = [multipart, inherited, json, odata, amazon];
    groups.into_iter().flat_map(|group| group(scale)).collect()
}

fn multipart(scale: usize) -> Vec<Shape> {
    const AT: (&str, &str) = ("/batch", MIXED);
    let body =
        |name, text: String| shape(name, AT, 1, parts(1, |_| format!("POST /a\r\n\r\n{text}.")));
    let heads = |name, head: String| shape(name, AT, 10, parts(10, |_| head.clone()));
    let chunks = "1\r\nx\r\n".repeat(scale * 2000);
    vec![
        body(
            "delimiters that miss by a byte",
            "\r\n--boundarz".repeat(scale * 10_000),
        ),
        body(
            "delimiters that go on",
            "\r\n--boundary-".repeat(scale * 10_000),
        ),
        body(
            "a delimiter with long padding",
            format!("\r\n--boundary{}", " ".repeat(scale * 100_000)),
        ),
        body("only line ends and dashes", "\n--".repeat(scale * 30_000)),
        heads(
            "long header folds",
            format!("GET /a\r\nX-A: 1{}", "\r\n 1".repeat(scale * 1500)),
        ),
        heads(
            "many headers",
            format!(
                "GET /a\r\n{}",
                each(scale * 12, "\r\n", |n| format!("X-{n}: 1"))
            ),
        ),
        heads(
            "dot segments",
            format!("GET /{}", "a/%2e./".repeat(scale * 900)),
        ),
        heads(
            "one-byte chunks",
            format!("POST /a\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}0\r\n"),
        ),
    ]
}

fn inherited(scale: usize) -> Vec<Shape> {
    let thousand = |name, uri: &str| {
        shape(
            name,
            (uri, MIXED),
            1000,
            parts(1000, |_| "GET /a?own\r\nX-1: own".into()),
        )
    };
    let with = |name, count: usize, value: String| {
        let mut shape = thousand(name, "/batch");
        let header = |n| (format!("x-{n}").parse().unwrap(), value.parse().unwrap());
        shape
            .headers
            .extend(HeaderMap::from_iter((1..=count).map(header)));
        shape
    };
    let query = each(scale * 100, "&", |n| format!("p{n}=1"));
    vec![
        with("many inherited headers", scale * 10, "1".into()),
        with("long inherited headers", 4, "x".repeat(scale * 10_000)),
        thousand("many inherited parameters", &format!("/batch?{query}")),
    ]
}

fn json(scale: usize) -> Vec<Shape> {
    const AT: (&str, &str) = ("/batch", JSON);
    let (calls, items) = (scale * 99, scale * 1000);
    let family = |name, children, child: &dyn Fn(usize) -> String| {
        let parent = format!(r#"{{"name":"0","relative_url":"list/{items}"}}"#);
        let child = |n| format!(r#"{{"name":"{n}","relative_url":"a",{}}}"#, child(n));
        shape(
            name,
            AT,
            children + 1,
            format!("[{parent},{}]", each(children, ",", child)),
        )
    };
    let reference = |n: usize| format!("{{result=0:$[{}]}}", n - 1);
    let body = |text: String| format!(r#""body":"{text}""#);
    let field = |name: &str, value: &str| {
        format!("--boundary\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
    };
    let names = each(items, ",", |n| n.to_string());
    let call = format!(r#"[{{"relative_url":"a","attached_files":"{names}"}}]"#);
    let uploads = each(items, "", |n| field(&n.to_string(), "x")) + &field("batch", &call);
    vec![
        family("many calls refer to one answer", calls, &|n| {
            body(reference(n))
        }),
        family("one call has many references", 1, &|_| {
            body(each(items, "", reference))
        }),
        family("a reference to a long list", 1, &|_| {
            body("{result=0:$.*}".into())
        }),
        family("references that never close", 1, &|_| {
            body("{result=".repeat(items * 10))
        }),
        family("a long chain", calls, &|n| {
            format!(r#""depends_on":{}"#, n - 1)
        }),
        family("one call has many parents", calls, &|n| {
            let parents = each(if n == 1 { calls - 1 } else { 0 }, ",", |n| {
                (n + 1).to_string()
            });
            format!(r#""depends_on":[{parents}]"#)
        }),
        family("deep nesting", 1, &|_| {
            format!(
                r#""body":{}{}"#,
                "[".repeat(items * 10),
                "]".repeat(items * 10)
            )
        }),
        family("trailing commas", 1, &|_| {
            format!(r#""other":[{}],"#, "[1,],".repeat(items))
        }),
        shape(
            "many uploads",
            ("/batch", FORM_DATA),
            1,
            uploads + "--boundary--",
        ),
    ]
}

fn odata(scale: usize) -> Vec<Shape> {
    let calls = scale * 100;
    let requests = |name, more: &dyn Fn(usize) -> String| {
        let call = |n| format!(r#"{{"id":{n},"method":"get","url":"list/1"{}}}"#, more(n));
        shape(
            name,
            ("/$batch", JSON),
            calls,
            format!(r#"{{"requests":[{}]}}"#, each(calls, ",", call)),
        )
    };
    let fan = parts(calls, |n| {
        if n == 1 { "POST list/1" } else { "POST $1/b" }.into()
    });
    vec![
        requests("one long group", &|_| r#","atomicityGroup":"g""#.into()),
        requests("a chain of groups", &|n| {
            let parent = if n == 1 {
                String::new()
            } else {
                format!(r#""g{}""#, n - 1)
            };
            format!(r#","atomicityGroup":"g{n}","dependsOn":[{parent}]"#)
        }),
        shape(
            "many calls refer to one location",
            ("/$batch", MIXED),
            calls,
            fan,
        ),
    ]
}

fn amazon(scale: usize) -> Vec<Shape> {
    let (calls, items) = (scale * 100, scale * 1000);
    let query = |name, calls, shared| {
        let own = each(calls, "&", |n| format!("A.{n}.P1=1"));
        let shared = each(shared, "&", |n| format!("Shared.P{n}=1"));
        shape(
            name,
            ("/query", FORM),
            calls,
            format!("Action=A&{own}&{shared}"),
        )
    };
    let soap = |name, calls, [before, shared, request]: [&str; 3]| {
        let requests = format!("<Request>{request}</Request>").repeat(calls);
        let body = format!("<Body><A><Shared>{shared}</Shared>{requests}</A></Body>");
        shape(
            name,
            ("/soap", XML),
            calls,
            format!("<Envelope>{before}{body}</Envelope>"),
        )
    };
    let namespaces = each(scale * 10, "", |n| {
        format!(" xmlns:p{n}='{}{n:03}'", "x".repeat(1000))
    });
    let prefixed = format!("<b{}/>", each(scale * 10, "", |n| format!(" p{n}:a=''")));
    let many = "<a/>".repeat(items);
    vec![
        query("many indexed calls", calls, 10),
        query("many shared parameters", 100, scale * 100),
        soap("many shared elements", 10, ["", &many, "<b/>"]),
        soap("many elements and many calls", calls, [&many, "", "<b/>"]),
        soap("many entities", 2, ["", "", &"&amp;".repeat(items)]),
        soap(
            "many long namespaces",
            2,
            [
                "",
                "",
                &format!("<a{namespaces}>{}</a>", prefixed.repeat(10)),
            ],
        ),
    ]
}
