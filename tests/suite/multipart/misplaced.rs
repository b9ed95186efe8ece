//! Headers, ids and URLs that a client has put in an unusual place are used or rejected, but never
//! dropped silently.

use crate::support::formats::{Format, WITH_HEADS, enabled, every_format};
use crate::support::*;

/// Returns the slot of one part, with its format, in each multipart format.
async fn slots(part_headers: &str, call: &str) -> Vec<(Format, TestResponse)> {
    let body =
        format!("--b\r\nContent-Type: application/http\r\n{part_headers}\r\n{call}\r\n--b--\r\n");
    let mut slots = Vec::new();
    for format in enabled([Format::Multipart, Format::ODataMultipart]) {
        let envelope = with(format.post(body.clone()), &[("authorization", "envelope")]);
        slots.push((
            format,
            send(&app(every_format()), envelope).await.parts().remove(0),
        ));
    }
    slots
}

#[tokio::test]
async fn a_header_in_the_parts_head_reaches_the_call() {
    let head = "Authorization: part\r\nIf-Match: \"7\"\r\nX-A: 1\r\nX-A: 2\r\n";
    for (format, slot) in slots(head, "DELETE /a").await {
        let headers = &slot.json()["headers"];

        assert_eq!(headers["authorization"], "part", "{format:?}");
        assert_eq!(headers["if-match"], "\"7\"", "{format:?}");
        assert_eq!(headers["x-a"], "1|2", "{format:?}");
    }
}

#[tokio::test]
async fn the_calls_own_header_wins_over_the_parts() {
    for (format, slot) in slots("Authorization: part\r\n", "GET /a\r\nAuthorization: own").await {
        assert_eq!(slot.json()["headers"]["authorization"], "own", "{format:?}");
    }
}

#[tokio::test]
async fn mime_hop_by_hop_and_pinned_headers_stay_out_of_the_call() {
    let head = "MIME-Version: 1.0\r\nContent-Length: 99\r\nContent-Language: de\r\n\
                Transfer-Encoding: gzip\r\nX-Real-IP: 10.0.0.1\r\nConnection: X-A\r\nX-A: 1\r\n";
    for (format, slot) in slots(head, "GET /a").await {
        let expected = serde_json::json!({"authorization": "envelope", "host": "api.test"});

        assert_eq!(slot.json()["headers"], expected, "{format:?}");
    }
}

#[tokio::test]
async fn a_malformed_header_in_the_parts_head_rejects_the_call() {
    for (head, cause) in [
        (
            "\u{a0}If-None-Match: *\r\n",
            "line 3, in the part at byte 5",
        ),
        ("If Match: 1\r\n", "`If Match` is not a header name"),
        ("If-Match: 1\u{1}\r\n", "control character"),
    ] {
        for (_, slot) in slots(head, "PUT /a").await {
            slot.assert_rejected(400, cause);
        }
    }
}

#[cfg(feature = "odata")]
#[tokio::test]
async fn a_condition_or_a_credential_in_a_change_sets_head_rejects_the_batch() {
    let (app, ran) = counted(every_format());
    for (line, cause) in [
        ("if-none-match: *", "`if-none-match` would be lost"),
        ("Authorization: other", "`Authorization` would be lost"),
        ("\u{a0}If-Match: 1", "If-Match` would be lost"),
    ] {
        let head = format!("boundary=c\r\n{line}\r\n");
        let body = change_set(&["PUT /a"]).replace("boundary=c\r\n", &head);

        let response = send(&app, Format::ODataMultipart.post(body)).await;

        response.assert_rejected(400, cause);
    }
    assert_eq!(ran.get(), 0);
}

#[tokio::test]
async fn a_stray_in_the_parts_head_does_no_harm() {
    for (format, slot) in slots("processData: false\r\n", "POST /mirror\r\n\r\ntea").await {
        assert_eq!((slot.status, slot.text()), (200, "tea"), "{format:?}");
    }
}

#[cfg(feature = "odata")]
#[tokio::test]
async fn a_header_in_a_change_sets_head_is_ignored() {
    let body =
        change_set(&["POST /a"]).replace("boundary=c\r\n", "boundary=c\r\nX-A: 1\r\nX B: 1\r\n");

    let response = send(&app(every_format()), Format::ODataMultipart.post(body)).await;

    assert_eq!(
        response.parts()[0].parts()[0].json()["headers"].get("x-a"),
        None
    );
}

#[tokio::test]
async fn an_id_among_the_calls_headers_comes_back_among_the_responses() {
    for path in ["/a", "/status/409"] {
        for (format, slot) in slots("", &format!("POST {path}\r\nContent-ID: 7")).await {
            assert_eq!(slot.headers["content-id"], "7", "{format:?} {path}");
        }
    }
}

#[tokio::test]
async fn a_url_over_several_lines_is_rejected() {
    for call in [
        "DELETE /notes\r\n   ?old=1\r\n   &mine=1 HTTP/1.1\r\nAccept: */*",
        "DELETE /notes HTTP/1.1\r\n?before=10:00",
        "DELETE /notes?a eq 1\r\nand b eq 2 HTTP/1.1",
        "DELETE /notes\r\n\r\n?old=1",
        "POST /notes\r\n\r\n  ?old=1\r\n  &mine=1 HTTP/1.1\r\nAccept: */*",
    ] {
        for (_, slot) in slots("", call).await {
            slot.assert_rejected(400, "the URL must be on one line");
        }
    }
}

#[tokio::test]
async fn a_body_may_start_with_a_question_mark() {
    for (format, slot) in slots("", "POST /mirror\r\n\r\n?why").await {
        assert_eq!(slot.text(), "?why", "{format:?}");
    }
}

#[tokio::test]
async fn a_missing_url_is_named() {
    for call in ["GET  HTTP/1.1", "delete HTTP/1.0", "POST"] {
        for (_, slot) in slots("", call).await {
            slot.assert_rejected(400, "its URL is missing");
        }
    }
}

#[tokio::test]
async fn a_closing_delimiter_after_the_body_is_named() {
    for format in enabled([Format::Multipart, Format::ODataMultipart]) {
        let response = send(
            &app(every_format()),
            format.post("--b\r\n\r\nPUT /a\r\n\r\ntea--b--\r\n"),
        )
        .await;

        response.assert_rejected(
            400,
            "line 5: the closing delimiter `--b--` must start a line",
        );
    }
}

#[tokio::test]
async fn no_call_inherits_a_method_override() {
    for &format in WITH_HEADS {
        for name in [
            "x-http-method",
            "x-http-method-override",
            "x-method-override",
        ] {
            let uri = format!("{}?_method=DELETE&kept=1", format.path());
            let envelope = with(
                post(&uri, format.media(), format.calls(1)),
                &[(name, "DELETE")],
            );

            let seen = format.slots(&send(&app(every_format()), envelope).await)[0].json();

            assert_eq!(seen["headers"].get(name), None, "{format:?}");
            assert_eq!(seen["uri"], "/a?kept=1", "{format:?}");
        }
    }
}
