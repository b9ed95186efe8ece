//! Input in the JSON formats that must not be misread, or be rejected with the wrong cause.

use serde_json::json;

use crate::support::formats::{Format, every_format, json_formats};
use crate::support::*;

async fn mirror(format: Format, coding: &str, body: &str) -> TestResponse {
    let headers = json!({"Content-Type": "text/plain", "Transfer-Encoding": coding});
    let call = json!({"method": "PUT", "url": "/mirror", "relative_url": "/mirror", "headers": headers, "body": body});
    let list = if format.is_odata() {
        json!({"requests": [call]})
    } else {
        json!([call])
    };
    format
        .slots(&send(&app(every_format()), format.post(list.to_string())).await)
        .remove(0)
}

#[tokio::test]
async fn a_chunked_body_is_decoded() {
    for format in json_formats() {
        let slot = mirror(format, "chunked", "3\r\ntea\r\n3\r\npot\r\n0\r\n\r\n").await;

        assert_eq!(slot.text(), "teapot", "{format:?}");
    }
}

#[tokio::test]
async fn a_broken_chunk_and_another_transfer_coding_are_rejected() {
    for format in json_formats() {
        mirror(format, "chunked", "9\r\ntea")
            .await
            .assert_rejected(400, "not a whole chunk");
        mirror(format, "gzip", "tea")
            .await
            .assert_rejected(400, "Transfer-Encoding");
    }
}

#[tokio::test]
async fn curly_quotes_are_named() {
    for format in json_formats() {
        let valid = format.calls(1);
        for body in [
            valid.replace("\"method\"", "“method”"),
            valid.replace("\"post\"", "‘post’"),
            valid.replace("\"post\"", "\"post”"),
        ] {
            send(&app(every_format()), format.post(body))
                .await
                .assert_rejected(400, "curly quotes");
        }
    }
}

#[cfg(feature = "amazon")]
#[tokio::test]
async fn curly_quotes_are_named_in_xml_too() {
    let body = Format::Soap
        .calls(2)
        .replacen("<Request/>", "<Request/><Request a=“1”/>", 1);

    let response = send(&app(every_format()), Format::Soap.post(body)).await;

    response.assert_rejected(400, "curly quotes");
}
