//! Turns a call with `attached_files` into a `multipart/form-data` request.

use http::header::CONTENT_TYPE;
use percent_encoding::percent_encode_byte;

use super::fields::Upload;
use crate::error::Refusal;
use crate::model::{Draft, ExpansionBudget};
use crate::wire::json::{children, string};
use crate::wire::media::{FORM, FORM_DATA};
use crate::wire::multipart::Boundary;
use crate::wire::{Writer, form};

pub(super) fn attach(
    draft: &mut Draft,
    files: Vec<Upload>,
    budget: &ExpansionBudget,
) -> Result<(), Refusal> {
    // Each call gets a new boundary, because a parent's response may reveal the parent's.
    let (mut boundary, mut out) = (Boundary::random("batchform_")?, Writer::default());
    let mut field = |name: &[u8], value: &[u8]| {
        budget.spend(100, "form fields")?;
        boundary.open_part(&mut out);
        out.put("Content-Disposition: form-data; name=\"");
        for &byte in name {
            match byte {
                ..b' ' | b'"' | b'\\' | 0x7F => out.put(percent_encode_byte(byte)),
                _ => out.put([byte]),
            };
        }
        out.put("\"\r\n\r\n").put(value);
        Ok(())
    };
    let (body, media) = (draft.body.to_bytes(), draft.media_type());
    match std::str::from_utf8(&body) {
        _ if body.is_empty() || media.is(FORM) || media.is(FORM_DATA) => {
            form::pairs(&body).try_for_each(|pair| field(&pair.name(), &pair.value()))?;
        }
        Ok(json) if media.is_json() && json.trim_start().starts_with('{') => {
            children(json, |name, json| {
                field(
                    name.unwrap_or_default().as_bytes(),
                    string(json).unwrap_or(json.into()).as_bytes(),
                )
            })?
        }
        _ => {
            return Err(Refusal::malformed_call(
                "with `attached_files`, the body must be a form or a JSON object",
            ));
        }
    }
    for file in files {
        boundary.open_part(&mut out);
        out.put("Content-Disposition: ").put(file.disposition);
        if !file.content_type.is_empty() {
            out.put("\r\nContent-Type: ").put(file.content_type);
        }
        out.put("\r\n\r\n").share(file.content);
    }
    boundary.close(&mut out);
    draft.body = out.put("\r\n").take();
    draft.set_header(CONTENT_TYPE, boundary.content_type(FORM_DATA));
    Ok(())
}
