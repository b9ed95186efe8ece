//! Awkward batches and responses that are as large as the default limits allow. The suite checks
//! their memory, and the benchmarks measure their memory and their longest poll.

use std::sync::LazyLock;

use axum::Router;
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Path, Request};
use axum::routing::any;
use bytes::Bytes;
use http_body_util::BodyExt;
use tower_http_batch::{BatchLayer, RouterExt};

const MIB: usize = 1 << 20;
const REQUEST_LIMIT: usize = 16 * MIB;
const ANSWER_LIMIT: usize = 64 * MIB;

/// Where a batch is sent, and as what.
type Place = (&'static str, &'static str);

const MULTIPART: Place = ("/batch", "multipart/mixed; boundary=b");
const JSON: Place = ("/batch", "application/json");
const FORM: Place = ("/batch", "application/x-www-form-urlencoded");
const UPLOADS: Place = ("/batch", "multipart/form-data; boundary=b");
const ODATA: Place = ("/$batch", "application/json");
const QUERY: Place = ("/query", FORM.1);
const SOAP: Place = ("/soap", "text/xml");

pub(crate) struct Case {
    pub(crate) name: &'static str,
    place: Place,
    write: fn() -> String,
    /// The limit that bounds its memory.
    pub(crate) limit: usize,
    /// What the start of its response holds.
    wanted: &'static str,
}

impl Case {
    /// The body is a handle on `kept`, so that freeing it hides nothing from the heap's
    /// count.
    pub(crate) fn request(&self, kept: &mut Bytes) -> Request {
        if kept.is_empty() {
            *kept = (self.write)().into();
            assert!(kept.len() <= REQUEST_LIMIT, "{}", self.name);
        }
        let request = http::Request::post(self.place.0).header("content-type", self.place.1);
        request.body(Body::from(kept.clone())).unwrap()
    }

    /// Reads the response as a client would, and keeps only its start.
    pub(crate) async fn check(&self, mut answer: Body) {
        let mut start = Vec::new();
        while let Some(frame) = answer.frame().await {
            let data = frame.unwrap().into_data().unwrap();
            start.extend(data.iter().take(1000 - start.len()));
            tokio::task::yield_now().await;
        }
        let start = String::from_utf8_lossy(&start);
        assert!(start.contains(self.wanted), "{}: {start}", self.name);
    }
}

/// `unit`, as often as fits in `size` between `before` and `after`.
fn fill(size: usize, before: &str, unit: &str, after: &str) -> String {
    let count = (size - before.len() - after.len()) / unit.len();
    [before, &unit.repeat(count), after].concat()
}

fn full(before: &str, unit: &str, after: &str) -> String {
    fill(REQUEST_LIMIT, before, unit, after)
}

fn each(count: usize, between: &str, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((1..=count).map(item)).join(between)
}

fn field(name: &str, value: &str) -> String {
    format!("--b\nContent-Disposition: form-data; name={name}\n\n{value}\n")
}

/// 2 MiB of XML in a code page, nearly all of it this one character.
fn legacy(character: u8) -> Vec<u8> {
    let item = [b"<a>", &[character; 1000][..], b"</a>"].concat();
    [b"<R>", &item.repeat(2 * MIB / item.len())[..], b"</R>"].concat()
}

/// Returns the body of `/answer/{name}`. It is copied for each call, because an app would create it
/// anew.
fn answer(name: &str) -> (&'static str, Vec<u8>) {
    static DEEP: LazyLock<String> = LazyLock::new(|| {
        fill(
            60 * MIB,
            &"[".repeat(31),
            "0,",
            &format!("0{}", "]".repeat(31)),
        )
    });
    static KEYS: LazyLock<String> =
        LazyLock::new(|| format!("{{{}}}", each(4_000_000, ",", |n| format!(r#""{n}":0"#))));
    match name {
        "zeros" => ("text/plain", vec![0; ANSWER_LIMIT]),
        "some-zeros" => ("text/plain", vec![0; ANSWER_LIMIT / 1000]),
        "binary" => ("image/png", vec![0xFF; ANSWER_LIMIT]),
        "markup" => ("text/plain", vec![b'"'; ANSWER_LIMIT]),
        "xml" => ("text/xml", fill(2 * MIB, "<R>", "<a>1</a>", "</R>").into()),
        "formatted" => {
            let mut body = fill(2 * MIB, "<R>", "<a>1</a>", "</R>");
            body.reserve_exact(body.len());
            ("text/xml", body.into())
        }
        "latin-1" => ("text/xml; charset=iso-8859-1", legacy(0xE9)),
        "cyrillic" => ("text/xml; charset=windows-1251", legacy(0xE6)),
        "ellipses" => ("text/xml; charset=windows-1251", legacy(0x85)),
        "one-xml" => ("text/xml", fill(ANSWER_LIMIT, "<R>", "<a/>", "</R>").into()),
        "deep" => ("application/json", DEEP.as_bytes().to_vec()),
        _ => ("application/json", KEYS.as_bytes().to_vec()),
    }
}

pub(crate) fn app(layer: BatchLayer) -> Router {
    drop(["deep", "keys"].map(answer));
    let named = |name: &str| {
        let (media, body) = answer(name);
        ([("content-type", media)], body)
    };
    let by_path = async move |Path(name): Path<String>| named(&name);
    let by_form = async move |form: String| named(form.rsplit('=').next().unwrap_or_default());
    let heads = async || [("x-a", "x".repeat(MIB))];
    let slice =
        async |Path(size): Path<usize>| Bytes::from(vec![b'x'; 50 * size]).slice(size..2 * size);
    let slow = async || {
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
    };
    // Like most handlers, this one holds its body while it waits for something.
    let buffer = async |_body: Bytes| tokio::task::yield_now().await;
    #[cfg(feature = "odata")]
    let layer = layer.endpoint("/$batch", tower_http_batch::format::OData::new());
    #[cfg(feature = "amazon")]
    let layer = {
        use tower_http_batch::format::{Query, Soap};
        layer
            .endpoint("/query", Query::alexa().max_calls(1000))
            .endpoint("/merged", Query::alexa())
            .endpoint("/soap", Soap::alexa().max_calls(1000))
    };
    Router::new()
        .route("/answer/{name}", any(by_path))
        .route("/merged", any(by_form))
        .route("/slice/{size}", any(slice))
        .route("/slow", any(slow))
        .route("/heads", any(heads))
        .fallback(buffer)
        .layer(DefaultBodyLimit::disable())
        .with_batch(layer)
}

pub(crate) fn all() -> Vec<Case> {
    let is_enabled = |case: &Case| match case.place.0 {
        "/batch" => true,
        "/$batch" => cfg!(feature = "odata"),
        _ => cfg!(feature = "amazon"),
    };
    let groups = [multipart(), json(), odata(), amazon(), answers()];
    groups.into_iter().flatten().filter(is_enabled).collect()
}

fn sent(name: &'static str, place: Place, wanted: &'static str, write: fn() -> String) -> Case {
    Case {
        name,
        place,
        write,
        limit: REQUEST_LIMIT,
        wanted,
    }
}

fn multipart() -> Vec<Case> {
    fn body(unit: &str) -> String {
        full("--b\n\nPOST /a\nContent-Type: a/b\n\n", unit, ".\n--b--")
    }
    const OK: &str = "200 OK";
    vec![
        sent("delimiters that go on", MULTIPART, OK, || body("\n--bx")),
        sent("delimiters within lines", MULTIPART, OK, || {
            body("A: --b\n")
        }),
        sent("line ends and dashes", MULTIPART, OK, || body("\n-")),
        sent("a long preamble", MULTIPART, OK, || {
            full("", "\n", "--b\n\nGET /a\n--b--")
        }),
        sent("one-byte chunks", MULTIPART, OK, || {
            full(
                "--b\n\nPOST /a\nTransfer-Encoding: chunked\n\n",
                "1\nx\n",
                "0\n\n--b--",
            )
        }),
        sent("full heads", MULTIPART, OK, || {
            let call = format!(
                "--b\n\nGET /{}\n{}",
                "a/../".repeat(3000),
                each(128, "", |n| format!("x-{n}: 1\n"))
            );
            call.repeat(1000) + "--b--"
        }),
    ]
}

fn json() -> Vec<Case> {
    fn call(field: &str, unit: &str, end: &str) -> String {
        full(
            &format!(
                r#"[{{"name":0,"relative_url":"answer/some-zeros"}},{{"relative_url":"a",{field}"#
            ),
            unit,
            &format!("{end}}}]"),
        )
    }
    vec![
        sent("millions of unknown parents", JSON, "no call's", || {
            format!(
                r#"[{{"relative_url":"a","depends_on":[{}]}}]"#,
                each(2_200_000, ",", |n| n.to_string())
            )
        }),
        sent("one parent, millions of times", JSON, "more names", || {
            call(r#""depends_on":["#, "0,", "0]")
        }),
        sent("all calls depend on all", JSON, "cycle", || {
            let parents = each(1000, ",", |n| n.to_string());
            format!(
                "[{}]",
                each(1000, ",", |n| format!(
                    r#"{{"name":{n},"relative_url":"a","depends_on":[{parents}]}}"#
                ))
            )
        }),
        sent("millions of unknown fields", JSON, "200", || {
            call("", r#""a":0,"#, r#""a":0"#)
        }),
        sent("millions of null headers", JSON, "200", || {
            call(r#""headers":{"a":["#, "null,", "null]}")
        }),
        sent("a million references", JSON, "null", || {
            call(r#""body":""#, "{result=0:$}", "\"")
        }),
        sent("references that never close", JSON, "200", || {
            call(r#""body":""#, "{result=", "\"")
        }),
        sent("trailing commas", JSON, "200", || {
            call(r#""a":["#, "[1,],", "]")
        }),
        sent("millions of form fields", FORM, "200", || {
            full(r#"batch=[{"relative_url":"a"}]"#, "&a", "")
        }),
        sent("many uploads", UPLOADS, "uploads expand", || {
            each(300_000, "", |n| field(&n.to_string(), "")) + "--b--"
        }),
        sent("one upload for 1000 calls", UPLOADS, "200", || {
            let calls = each(1000, ",", |_| {
                r#"{"method":"POST","relative_url":"a","attached_files":"f"}"#.into()
            });
            field("batch", &format!("[{calls}]")) + &field("f", &"x".repeat(2_000_000)) + "--b--"
        }),
    ]
}

fn odata() -> Vec<Case> {
    fn call(field: &str, unit: &str, end: &str) -> String {
        let first = r#"{"id":0,"method":"get","url":"a"}"#;
        full(
            &format!(r#"{{"requests":[{first},{{"method":"put","url":"a",{field}"#),
            unit,
            &format!("{end}}}]}}"),
        )
    }
    vec![
        sent(
            "one dependency, millions of times",
            ODATA,
            "more names",
            || call(r#""dependsOn":["#, "0,", "0]"),
        ),
        sent("millions of binds", ODATA, "200", || {
            call(r#""body":{"a@odata.bind":["#, r#""$0","#, r#""$0"]}"#)
        }),
        sent("millions of strings beside a bind", ODATA, "200", || {
            call(r#""body":{"a@odata.bind":"$0","b":["#, r#""","#, r#"""]}"#)
        }),
    ]
}

fn amazon() -> Vec<Case> {
    fn request(start: &str, unit: &str, end: &str) -> String {
        // Each call repeats the envelope's tags, which must fit in the limit too.
        fill(
            REQUEST_LIMIT - 100,
            &format!("<Envelope><Body><A><Request>{start}"),
            unit,
            &format!("{end}</Request><Request/></A></Body></Envelope>"),
        )
    }
    vec![
        sent("a million parameters", QUERY, "<Text>", || {
            format!(
                "Action=A&{}",
                each(1000, "&", |call| each(1000, "&", |n| format!(
                    "A.{call}.p{n}=1"
                )))
            )
        }),
        sent("a batch that shows late", QUERY, "limit of 1000", || {
            full("", "a&", "Action=A&A.1.B=")
        }),
        sent("millions of deep elements", SOAP, "<Text>", || {
            request("<b><c>", "<a/>", "</c></b>")
        }),
        sent("too many elements", SOAP, "limit of 200000", || {
            request("", "<a/>", "")
        }),
        sent("millions of entities", SOAP, "<Text>", || {
            request("", "&lt;", "")
        }),
    ]
}

fn answers() -> Vec<Case> {
    fn calls(count: usize, url: &str) -> String {
        format!(
            "[{}]",
            each(count, ",", |_| format!(r#"{{"relative_url":"{url}"}}"#))
        )
    }
    fn family(parent: &str, count: usize, path: impl Fn(usize) -> String) -> String {
        let children = each(count, ",", |n| {
            format!(r#"{{"relative_url":"a?{{result=p:${}}}"}}"#, path(n))
        });
        format!(r#"[{{"name":"p","relative_url":"answer/{parent}"}},{children}]"#)
    }
    fn merged(count: usize, name: &str) -> String {
        format!(
            "Action=A&{}",
            each(count, "&", |n| format!("A.{n}.B={name}"))
        )
    }
    fn one(url: &str) -> String {
        format!(r#"{{"requests":[{{"method":"get","url":"answer/{url}"}}]}}"#)
    }
    const MERGED: Place = ("/merged", FORM.1);
    const FILLED: &str = r#"[null,{"code":200"#;
    let cases = [
        sent("64 MiB of zero bytes", JSON, "\\u0000", || {
            calls(1, "answer/zeros")
        }),
        sent("the same in 1000 answers", JSON, "\\u0000", || {
            calls(1000, "answer/some-zeros")
        }),
        sent("the same in OData", ODATA, "\\u0000", || one("zeros")),
        sent("64 MiB as base64", JSON, "////", || {
            calls(1, "answer/binary")
        }),
        sent("60 MiB of inline JSON", ODATA, "[[[", || one("deep")),
        sent("1000 heads of 1 MiB", JSON, "xxxx", || calls(1000, "heads")),
        sent("paths of 31 steps", JSON, FILLED, || {
            family("deep", 100, |n| format!("{}[{n}]", "[-1]".repeat(30)))
        }),
        sent("keys of a large object", JSON, FILLED, || {
            family("keys", 100, |n| format!(".{n}"))
        }),
        sent("30 XML answers of 2 MiB", MERGED, "<R><a>1</a><a>", || {
            merged(30, "xml")
        }),
        sent(
            "the same with spare capacity",
            MERGED,
            "<R><a>1</a><a>",
            || merged(30, "formatted"),
        ),
        sent("the same in Latin-1", MERGED, "<R><a>éé", || {
            merged(30, "latin-1")
        }),
        sent("the same in windows-1251", MERGED, "<R><a>жж", || {
            merged(30, "cyrillic")
        }),
        sent(
            "the same, three bytes for one",
            MERGED,
            "<R><a>……",
            || merged(30, "ellipses"),
        ),
        sent("slices of large buffers", JSON, "xxxx", || {
            calls(1000, "slice/65000")
        }),
        sent("short slices behind a slow call", JSON, "xxxx", || {
            calls(1000, "slice/8000").replacen("slice/8000", "slow", 1)
        }),
        sent("one XML answer of 64 MiB", MERGED, "<R><a/><a/>", || {
            merged(1, "one-xml")
        }),
        sent("64 MiB of text in XML", MERGED, "&quot;", || {
            merged(1, "markup")
        }),
    ];
    Vec::from(cases.map(|case| Case {
        limit: ANSWER_LIMIT,
        ..case
    }))
}
