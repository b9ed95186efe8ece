//! Recognizes a batch that cannot be read because it is in another format.

use memchr::memmem;

use crate::error::Refusal;
use crate::wire::json::first_item_has;

/// Adds the likely cause to the `refusal` of a `body` that was read as a JSON batch. `is_odata` says
/// which of the two JSON formats the endpoint has.
#[cold]
pub(super) fn explain(refusal: Refusal, body: &[u8], is_odata: bool) -> Refusal {
    // The start shows the format, and rejecting a large batch has to stay cheap.
    let body = &body[..body.len().min(4096)];
    let looks_like_odata = first_item_has(body, "requests", "url");
    let looks_like_facebook = first_item_has(body, "batch", "relative_url");
    let hint = if has_http_parts(body) {
        "The body is a multipart batch, which needs the Content-Type \
         `multipart/mixed; boundary=...`"
    } else if looks_like_odata && !looks_like_facebook && !is_odata {
        "The body looks like the JSON format of OData and Microsoft Graph, which this endpoint \
         does not accept"
    } else if looks_like_facebook && !looks_like_odata && is_odata {
        "The body looks like the JSON format of Facebook, which this endpoint does not accept"
    } else {
        return refusal;
    };
    refusal.with_hint(hint)
}

fn has_http_parts(body: &[u8]) -> bool {
    let start = body.trim_ascii_start();
    let has = |text: &str| memmem::find(start, text.as_bytes()).is_some();
    start.starts_with(b"--") && !has("form-data") && (has("application/http") || has(" HTTP/1."))
}
