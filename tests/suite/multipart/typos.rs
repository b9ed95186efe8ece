//! A batch with a typo makes the same calls as before, or is rejected with a cause.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::Value;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::formats::*;
use crate::support::*;

fn multipart_formats() -> impl Iterator<Item = Format> {
    enabled([Format::Multipart, Format::ODataMultipart])
}

/// Checks that each multipart format rejects `body` with `cause`, and that no call runs.
async fn assert_batch_is_rejected(body: &str, cause: &str) {
    let (app, ran) = counted(every_format());
    for format in multipart_formats() {
        let response = send(&app, format.post(body.to_owned())).await;
        response.assert_rejected(400, cause);
    }
    assert_eq!(ran.get(), 0, "{cause}");
}

const POST: &str =
    "Content-Type: application/http\n\nPOST /a HTTP/1.1\nContent-Type: text/plain\n\none";
const GET: &str = "Content-Type: application/http\n\nGET /g HTTP/1.1\n";

#[tokio::test]
async fn a_delimiter_with_the_wrong_number_of_dashes_is_named() {
    for (body, cause) in [
        (
            format!("----b \n{POST}\n--b--"),
            "line 1: `----b` starts with 4 dashes",
        ),
        (
            format!("-b\n{POST}\n-b--"),
            "line 1: `-b` starts with 1 dash,",
        ),
        (
            format!("--b\n{POST}\n---b\n{GET}\n--b--"),
            "line 8: `---b` starts with 3 dashes",
        ),
        (
            format!("--b\n{POST}\n---b\n\nDELETE /a\n--b--"),
            "line 8: `---b` starts with 3 dashes",
        ),
        (
            format!("--b\n{POST}\n----b--"),
            "line 8: `----b--` starts with 4 dashes",
        ),
    ] {
        assert_batch_is_rejected(&body, cause).await;
    }
}

#[tokio::test]
async fn a_delimiter_that_would_lose_a_call_rejects_the_batch_and_names_its_line() {
    for (body, cause) in [
        (
            format!("  --b\n{POST}\n--b\n{GET}\n--b--"),
            "line 1: the delimiter `--b` is not at the start",
        ),
        (
            format!("--b\n{POST}\n\t--b\n{GET}\n--b--"),
            "line 8: the delimiter `--b` is not at the start",
        ),
        (format!("--b\n{POST}--b\n{GET}\n--b--"), "line 7:"),
        (format!("--b\n{POST}--b \n\nget /g\n--b--"), "line 7:"),
        (format!("--b\n{POST}\n--B\n{GET}\n--b--"), "line 8:"),
        (format!("--b\n{POST}\n-- b\n{GET}\n--b--"), "line 8:"),
        (format!("--b\n{POST}\n--b{GET}\n--b--"), "line 8:"),
        (
            format!("--b\n{POST}\n--b--\n{GET}\n--b--"),
            "line 8: the delimiter `--b` closes",
        ),
        (
            format!("{POST}\n--b\n{GET}\n--b--"),
            "line 1: the delimiter `--b` is missing",
        ),
        (format!("--b\n{POST}\r--b\n{GET}\n--b--"), "CR with no LF"),
        (
            format!("--b\n{POST}\n--b--").replace('\n', "\r"),
            "CR alone",
        ),
    ] {
        assert_batch_is_rejected(&body, cause).await;
    }
}

#[cfg(feature = "odata")]
#[tokio::test]
async fn an_indented_delimiter_in_a_change_set_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    let set = format!(
        "--b\nContent-Type: multipart/mixed; boundary=c\n\n--c\n{GET}\n --c\n{GET}\n--c--\n--b--"
    );

    let response = send(&app, Format::ODataMultipart.post(set)).await;

    response.assert_rejected(400, "line 9: the delimiter `--c`");
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn an_indented_delimiter_in_form_data_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    let upload = "--b\nContent-Disposition: form-data; name=batch\n\n[{\"relative_url\":\"a\"}]\n --b\nContent-Disposition: form-data; name=f\n\nx\n--b--";

    let response = send(
        &app,
        post("/batch", "multipart/form-data; boundary=b", upload),
    )
    .await;

    response.assert_rejected(400, "line 5:");
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn text_that_only_resembles_a_delimiter_stays_body() {
    for (case, body) in [
        ("in the middle of a line", "a --b\nmore"),
        ("indented, before prose", " --b\n\nGet well soon"),
        ("a longer boundary", "--b2\nContent-Type: text/plain"),
        (
            "a nested form with more dashes",
            "----b\r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n----b--",
        ),
        ("a header alone", "Content-Type: message/rfc822"),
    ] {
        let call = format!("POST /a\r\nContent-Type: text/plain\r\n\r\n{body}");
        assert_eq!(seen(&call).await["body"], body, "{case}");
    }
}

#[tokio::test]
async fn a_head_is_read_in_any_case_and_ends_at_a_line_of_whitespace() {
    for format in multipart_formats() {
        let body =
            "--b\nContent-Transfer-Encoding: 8BIT\n \t\npost\t/a http/1.1\nX-A: 1\n  \n  {}\n--b--";
        let seen = send(&app(every_format()), format.post(body)).await.parts()[0].json();
        assert_eq!(
            [
                &seen["method"],
                &seen["uri"],
                &seen["headers"]["x-a"],
                &seen["body"]
            ],
            ["POST", "/a", "1", "  {}"],
            "{format:?}"
        );
    }
}

#[tokio::test]
async fn a_part_that_cannot_be_read_for_certain_costs_its_slot() {
    let (app, ran) = counted(every_format());
    for (part, cause) in [
        ("\nGET /a http/9", "request line"),
        ("\nGET /a HTTPS/1.1", "request line"),
        ("\nGET /a HTTP 1.1", "request line"),
        ("\nGET /a SPDY/3", "request line"),
        ("\nGET /a HTTP/1.1If-Match: 1", "request line"),
        ("\nGET /a HTTP/1.1\rIf-Match: 1", "CR with no LF"),
        ("\nDELETE /a\nAccept: */*\n If-Match: 1", "is indented"),
        ("\nDELETE /a\n\nIf-Match: 1", "after the blank line"),
        (
            "Content-Transfer-Encoding: quoted-printable\n\nPOST /a?x=3D1",
            "`quoted-printable`",
        ),
        ("content-transfer-encoding: base64\n\nR0VUIC9h", "`base64`"),
    ] {
        for format in multipart_formats() {
            send(&app, format.post(format!("--b\n{part}\n--b--")))
                .await
                .parts()[0]
                .assert_rejected(400, cause);
        }
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn an_upload_in_base64_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    let upload = "--b\nContent-Disposition: form-data; name=f\nContent-Transfer-Encoding: base64\n\neA==\n--b--";
    send(
        &app,
        post("/batch", "multipart/form-data; boundary=b", upload),
    )
    .await
    .assert_rejected(400, "`base64`");
    assert_eq!(ran.get(), 0);
}

/// Returns a valid batch. Its structure is marked with `«` and `»`, and everything else is data or
/// punctuation.
fn sample(format: Format) -> String {
    let call = |id: u8, boundary: &str| {
        format!(
            "«--{boundary}»«\n»«Content-Type:» «application/http»«\n»«Content-ID:» {id}«\n»«\n»\
             «POST» /a{id} «HTTP/1.1»«\n»«If-Match:» {id}\n«Content-Type:» application/json«\n»«\n»{{\"n\":{id}}}«\n»"
        )
    };
    match format {
        Format::Multipart => call(1, "b") + &call(2, "b") + &call(3, "b") + "«--b--»",
        Format::ODataMultipart => {
            let set = call(2, "c") + &call(3, "c") + "«--c--»«\n»";
            call(1, "b") + "«--b»«\n»«Content-Type:» «multipart/mixed»; «boundary»=c«\n»«\n»" + &set + "«--b--»"
        }
        Format::Json => r#"{"«access_token»":"t",«
»"«batch»":[{"«name»":"p","«method»":"«POST»","«relative_url»":"fail","«body»":{"n":1}},«
»{"«method»":"«DELETE»","«relative_url»":"a","«depends_on»":"p"},«
»{"«method»":"«PUT»","«relative_url»":"b","«headers»":[{"«name»":"If-Match","«value»":"1"}],"«content-type»":"a/b","«body»":"x"}]}"#.into(),
        Format::ODataJson => r#"{"«requests»":[{"«id»":"1","«atomicityGroup»":"g","«method»":"«POST»","«url»":"fail","«body»":{"n":1}},«
»{"«id»":"2","«atomicityGroup»":"g","«method»":"«POST»","«url»":"a"},«
»{"«id»":"3","«dependsOn»":["1"],"«method»":"«DELETE»","«url»":"a"},«
»{"«id»":"4","«method»":"«PUT»","«url»":"b","«headers»":{"«If-Match»":"1"}}]}"#.into(),
        Format::Query => "Action=Get&«Get».«1».V=a&«Get».«2».V=b&«Shared».S=c&«Get».«Shared».T=d".into(),
        Format::Soap => "<Envelope><Body><A>«\n»<«Shared»/>«\n»<Request><V>a</V></Request>«\n»<«Request»/><Request/></A></Body></Envelope>".into(),
    }
}

#[derive(Clone, Copy, Debug)]
enum Typo {
    Upper,
    Lower,
    Indent,
    TrailingBlank,
    InnerBlank,
    LostLineEnd,
    DoubledLineEnd,
    /// A delimiter's line is gone.
    Dropped,
    Renamed,
    LongDash,
    TypedLineEnd,
}

/// Returns `sample` with `typo` in the piece of structure at `place`.
fn mistype(sample: &str, place: Index, typo: Option<Typo>) -> String {
    let is_multipart = sample.starts_with("«--");
    let mut pieces = Vec::from_iter(sample.split(['«', '»']).map(str::to_owned));
    let at = 1 + 2 * place.index(pieces.len() / 2);
    let is_delimiter = pieces[at].starts_with("--");
    if let (Some(Typo::Dropped), true, Some(line_end)) =
        (typo, is_delimiter, pieces.get_mut(at + 2))
    {
        line_end.clear();
    }
    let piece = &mut pieces[at];
    *piece = match typo {
        None => piece.clone(),
        Some(Typo::Upper) => piece.to_uppercase(),
        Some(Typo::Lower) => piece.to_lowercase(),
        Some(Typo::Indent) => format!("  {piece}"),
        Some(Typo::TrailingBlank) => format!("{piece} "),
        Some(Typo::InnerBlank) => piece.replacen('-', "- ", 1),
        Some(Typo::LostLineEnd) => piece.replace('\n', ""),
        Some(Typo::DoubledLineEnd) => piece.replace('\n', "\n\n"),
        Some(Typo::Dropped) if is_delimiter => String::new(),
        Some(Typo::Renamed) if is_delimiter => piece.replacen("--", "--batch_", 1),
        Some(Typo::LongDash) => piece.replace("--", "–"),
        Some(Typo::TypedLineEnd) if is_multipart => piece.replace('\n', r"\r\n"),
        Some(_) => piece.clone(),
    };
    pieces.concat()
}

/// Returns the response, and the calls that ran. Whitespace around and within markup is not
/// compared.
fn run(layer: BatchLayer, request: Request) -> (TestResponse, Vec<Value>) {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&calls);
    let record = async move |request: Request| {
        let status = if request.uri().path() == "/fail" {
            409
        } else {
            200
        };
        let mut call = echo(request).await.0;
        call["body"] = call["body"]
            .as_str()
            .unwrap()
            .replace([' ', '\r', '\n'], "")
            .into();
        call["headers"]["content-length"] = Value::Null;
        seen.lock().unwrap().push(call);
        http::StatusCode::from_u16(status).unwrap()
    };
    let response = block_on(send(
        &Router::new().fallback(record).with_batch(layer),
        request,
    ));
    let calls = calls.lock().unwrap().clone();
    (response, calls)
}

#[test]
fn one_typo_gives_the_same_calls_or_a_rejection_with_a_cause() {
    use Typo::*;
    let kinds = select(vec![
        Upper,
        Lower,
        Indent,
        TrailingBlank,
        InnerBlank,
        LostLineEnd,
        DoubledLineEnd,
        Dropped,
        Renamed,
        LongDash,
        TypedLineEnd,
    ]);
    let typos = proptest::collection::vec((any::<Index>(), kinds), 4);
    for_all((typos, any::<bool>()), |(typos, is_crlf)| {
        for (&format, &(place, typo)) in ALL
            .iter()
            .flat_map(|format| typos.iter().map(move |typo| (format, typo)))
        {
            let [valid, mistyped] = [None, Some(typo)].map(|typo| {
                mistype(&sample(format), place, typo)
                    .replace('\n', if is_crlf { "\r\n" } else { "\n" })
            });
            let (before, wanted) = run(every_format(), format.post(valid));
            assert!(wanted.len() >= 2, "{format:?}: {before:?}");
            assert!(
                !before.text().contains("Malformed"),
                "{format:?}: {before:?}"
            );
            let (response, calls) = run(every_format(), format.post(mistyped.clone()));
            let is_refused = response.text().contains("Malformed");
            // A rejected slot loses only its own call, and the calls that depend on it.
            let is_part = response.status == 200 && calls.iter().all(|call| wanted.contains(call));
            assert!(
                calls == wanted || (is_refused && (calls.is_empty() || is_part)),
                "{format:?}: {mistyped}\n{response:?}"
            );
        }
    });
}

#[test]
fn a_dropped_line_of_structure_gives_the_same_calls_or_a_rejection() {
    for format in multipart_formats() {
        let valid = sample(format).replace(['«', '»'], "");
        let (_, wanted) = run(every_format(), format.post(valid.clone()));
        let lines = Vec::from_iter(valid.lines());
        // Nothing can tell that a call's own header or body is missing.
        let is_calls_own = |line: &str| line.starts_with(['{', 'I']) || line.ends_with("json");
        for at in (0..lines.len()).filter(|&at| !is_calls_own(lines[at])) {
            let mistyped = [&lines[..at], &lines[at + 1..]].concat().join("\r\n");
            let (response, calls) = run(every_format(), format.post(mistyped.clone()));
            let is_refused =
                response.text().contains("Malformed") && response.text().contains("line ");
            let is_part = calls.iter().all(|call| wanted.contains(call));
            assert!(
                calls == wanted || (is_refused && is_part),
                "{format:?}, at {at:?}: {mistyped}\n{response:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_rejected_batch_names_its_typo_and_its_line() {
    let set = format!("Content-Type: multipart/mixed; boundary=b\n\n--b\n{POST}\n--b--");
    for (body, cause) in [
        (
            format!("--b\n{POST}\n{GET}\n--b--"),
            "line 8: the delimiter `--b` is missing",
        ),
        (
            format!("--b\n{POST}\n--other\n{GET}\n--b--"),
            "line 9: the delimiter `--b` is missing or has another name",
        ),
        (
            format!("--b\n{GET}{GET}\n--b--"),
            "line 5: the delimiter `--b` is missing",
        ),
        (
            format!("--whole\n{set}\n--whole--"),
            "line 1: the body's boundary is `whole`, but its Content-Type names `b`",
        ),
        (
            format!("—b\n{GET}\n—b—"),
            "line 1: `—b` starts with a long dash",
        ),
        (
            format!("--b\n{POST}\n–b\n{GET}\n--b--"),
            "line 8: `–b` starts with a long dash",
        ),
        (
            format!("--b\n{GET}\n--b--\n").replace('\n', r"\r\n"),
            "sent as four characters",
        ),
        (
            format!("--b\n{POST}\n--b\\r\\n{GET}\n--b--"),
            "sent as four characters",
        ),
    ] {
        assert_batch_is_rejected(&body, cause).await;
    }
}

#[cfg(feature = "odata")]
#[tokio::test]
async fn a_change_set_that_is_not_closed_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    let open = format!("--b\nContent-Type: multipart/mixed; boundary=c\n\n--c\n{POST}\n--b--");

    let response = send(&app, Format::ODataMultipart.post(open)).await;

    response.assert_rejected(400, "line 5: the change set is not closed");
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_rejected_slot_names_its_typo_and_its_line() {
    let (app, ran) = counted(every_format());
    for (call, line, cause) in [
        ("GET /a?top=5 HTTP:1.1", 4, "its version is mistyped"),
        ("GET /a?top=5HTTP/1.0", 4, "its version is mistyped"),
        (
            "PUT /a\r\nContent-Type: text/plain\\r\\n\\r\\ntext",
            5,
            "sent as four characters",
        ),
        ("PUT /a\\r\\nIf-Match: 1", 4, "sent as four characters"),
        (
            "PUT /a\r\nIf-Match: 1\r\n{\"n\": 1}",
            6,
            "so the blank line before it is missing",
        ),
        (
            "PUT /a\r\nname=tea",
            5,
            "so the blank line before it is missing",
        ),
    ] {
        for format in multipart_formats() {
            let slots = send(&app, format.post(multipart_body([call])))
                .await
                .parts();
            slots[0].assert_rejected(400, cause);
            slots[0].assert_rejected(400, &format!("line {line},"));
        }
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_quoted_batch_and_backslashes_of_the_users_own_stay_as_they_are() {
    let quoted = format!("--other\n{GET}\n--other--");
    let call = format!(
        "POST /a\nContent-Type: text/plain\nContent-Length: {}\n\n{quoted}",
        quoted.len()
    );
    assert_eq!(seen(&call).await["body"], quoted);
    for value in [r"C:\new\r\next", r#"{"text":"a\r\n\r\nb"}"#] {
        assert_eq!(
            seen(&format!("GET /a\nX-Arg: {value}")).await["headers"]["x-arg"],
            value,
            "{value:?}"
        );
    }
}

#[tokio::test]
async fn a_target_that_would_be_cut_short_costs_its_slot_in_every_format() {
    let (app, ran) = counted(every_format());
    for format in WITH_HEADS {
        for target in [
            "/channels/#general/pins/3",
            "/a?tag=#b",
            "http://api.test/a#b",
        ] {
            format.send(&app, &[(target, &[])]).await[0]
                .assert_rejected(400, "write that as `%23`");
        }
    }
    let slots = Format::Json.send(&app, &[("/a HTTP/1.1", &[])]).await;
    slots[0].assert_rejected(400, "no part of a URL");
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_response_has_a_msgtype_where_its_request_had_one() {
    let body = multipart_body(["GET /a", "GET /a"]).replacen("/http", "/http; msgtype=request", 1);
    for format in multipart_formats() {
        let response = send(&app(every_format()), format.post(body.clone())).await;
        let types = response
            .text()
            .lines()
            .filter(|line| line.contains("application/http"));
        let types = Vec::from_iter(types.map(|line| &line["Content-Type: ".len()..]));
        assert_eq!(
            types,
            ["application/http; msgtype=response", "application/http"],
            "{format:?}"
        );
    }
}
