//! The ways in which JSON formats write a message's headers.

use std::borrow::Cow;

use super::walk::{children, string, word};
use crate::error::Refusal;

/// What is wrong with a `headers` field that [`read_headers`] cannot read.
pub(crate) const HEADER_SHAPES: &str =
    r#"must be an object, or an array of "Name: value" or of {"name", "value"}"#;

/// Reads `{"Name": "value"}`, `["Name: value"]` and `[{"name": ..., "value": ...}]`, and calls
/// `visit` with each name and value. Fails with `misshapen`, or with what `visit` fails with.
pub(crate) fn read_headers<'a>(
    json: &'a str,
    misshapen: impl Fn() -> Refusal,
    mut visit: impl FnMut(&str, Cow<'a, str>) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    if !json.starts_with(['[', '{']) {
        return Err(misshapen());
    }
    children(json, |key, item| {
        if let Some(name) = key {
            return visit(&name, word(item).ok_or_else(&misshapen)?);
        }
        match string(item) {
            Some(Cow::Borrowed(line)) => {
                let (name, value) = line.split_once(':').ok_or_else(&misshapen)?;
                visit(name, value.into())
            }
            Some(Cow::Owned(line)) => {
                let (name, value) = line.split_once(':').ok_or_else(&misshapen)?;
                visit(name, value.to_owned().into())
            }
            None => {
                let (name, value) = name_and_value(item).ok_or_else(&misshapen)?;
                visit(&name, word(value).ok_or_else(&misshapen)?)
            }
        }
    })
}

/// The name in `{"name": ..., "value": ...}`, and the JSON of the value.
fn name_and_value(json: &str) -> Option<(Cow<'_, str>, &str)> {
    let (mut name, mut value) = (None, None);
    let read = children(json, |key, json| {
        match key.as_deref() {
            Some("name") => name = Some(json),
            Some("value") => value = Some(json),
            _ => {}
        }
        Ok(())
    });
    read.ok()?;
    Some((string(name?)?, value?))
}
