//! Tells a batch from the app's own request at the same path.

use super::fields::{BATCH, is_form};
use crate::format::Head;
use crate::wire::form;
use crate::wire::json::{first_item_has, is_spelling};
use crate::wire::media::{FORM_DATA, MediaType};
use crate::wire::multipart::{PartHead, Parts};
use crate::wire::text::trim_form;

pub(super) fn shows_batch(head: Head<'_>, body: &[u8]) -> bool {
    let media = head.media_type();
    let in_body = if media.is(FORM_DATA) {
        field_of(media, body).is_some_and(is_list_of_calls)
    } else if is_form(media, body) {
        has_batch_field(trim_form(body))
    } else {
        is_list_of_calls(body)
    };
    in_body || has_batch_field(head.query())
}

fn is_list_of_calls(json: &[u8]) -> bool {
    first_item_has(json, BATCH, "relative_url")
}

fn has_batch_field(form: &[u8]) -> bool {
    form::pairs(form).any(|pair| is_spelling(pair.name(), BATCH) && is_list_of_calls(&pair.value()))
}

/// Returns the content of the form-data's field `batch`.
fn field_of<'a>(media: MediaType<'_>, body: &'a [u8]) -> Option<&'a [u8]> {
    let mut parts = Parts::new(media, body, body).ok()?;
    loop {
        let mut head = PartHead::default();
        let content = parts.next_unchecked().ok()??.open(&mut head);
        let name = MediaType::new(&head.disposition).parameter("name");
        if name.is_some_and(|name| is_spelling(name, BATCH)) {
            return Some(content.ok()?.bytes());
        }
    }
}
