//! Keeps a call's text body and its `charset` in agreement.

use encoding_rs::{Encoding, UTF_8};
use http::HeaderValue;
use http::header::CONTENT_TYPE;

use crate::body::Payload;
use crate::model::Draft;
use crate::wire::media::FORM;
use crate::wire::{strip_prefix_ignore_case, text};

/// Makes a call's `charset` agree with its body. A body that came as a JSON string is UTF-8,
/// whatever its `Content-Type` says, so the label is changed. For a form, the bytes are changed
/// instead, because its escapes are already in the labelled charset.
#[inline]
pub(super) fn match_charset(draft: &mut Draft) {
    let media = draft.media_type();
    let Some(label) = text::charset(media) else {
        return;
    };
    let encoding = Encoding::for_label(&label).filter(|encoding| encoding.is_ascii_compatible());
    let body = draft.body.to_bytes();
    if encoding.is_some() && body.is_ascii() {
        return;
    }
    if let (Ok(text), true) = (std::str::from_utf8(&body), media.is(FORM)) {
        let (bytes, used, has_lost) = encoding.unwrap_or(UTF_8).encode(text);
        if used != UTF_8 && !has_lost {
            draft.body = Payload::new(bytes.into_owned().into());
            return;
        }
    }
    label_as_utf8(draft);
}

fn label_as_utf8(draft: &mut Draft) {
    let value = draft
        .header(&CONTENT_TYPE)
        .map_or(&b""[..], HeaderValue::as_bytes);
    let is_charset =
        |item: &&[u8]| strip_prefix_ignore_case(item.trim_ascii(), "charset").is_some();
    let mut items: Vec<_> = value
        .split(|&byte| byte == b';')
        .filter(|item| !is_charset(item))
        .collect();
    items.push(b" charset=utf-8");
    if let Ok(value) = HeaderValue::from_bytes(&items.join(&b';')) {
        draft.set_header(CONTENT_TYPE, value);
    }
}
