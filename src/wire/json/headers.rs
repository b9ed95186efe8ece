//! The ways in which JSON formats write a message's headers.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::walk::{children, is_spelling, string, word};
use crate::error::{Refusal, quote};

const SHAPES: &str =
    r#"must be an object, or an array of "Name: value", of {"name", "value"} or of pairs"#;

/// Reads `{"Name": value}`, `["Name: value"]`, `[{"name": ..., "value": value}]` and
/// `[["Name", value]]`, and calls `visit` with each name and value. An array of values repeats the
/// header, and `null` leaves it out. `bad` turns a description of a problem into a rejection.
pub(crate) fn read_headers<'a>(
    json: &'a str,
    bad: impl Fn(&str) -> Refusal,
    mut visit: impl FnMut(&str, Cow<'a, str>) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    if !json.starts_with(['[', '{']) {
        return Err(bad(SHAPES));
    }
    children(json, |key, item| {
        let line = if key.is_none() { string(item) } else { None };
        let (name, value) = match (key, line) {
            (Some(name), _) => (name, item),
            (None, None) if item.starts_with('[') => pair(item).ok_or_else(|| bad(SHAPES))?,
            (None, None) => name_and_value(item).ok_or_else(|| bad(SHAPES))?,
            (None, Some(line)) => {
                let colon = line.find(':').ok_or_else(|| bad(SHAPES))?;
                let value = match &line {
                    Cow::Borrowed(line) => Cow::Borrowed(&line[colon + 1..]),
                    Cow::Owned(line) => Cow::Owned(line[colon + 1..].to_owned()),
                };
                return visit(&line[..colon], value);
            }
        };
        let mut visit_value = |json: &'a str| match (json, word(json)) {
            (_, Some(text)) => visit(&name, text),
            ("true" | "false", _) => visit(&name, json.into()),
            ("null", _) => Ok(()),
            _ => Err(bad(&format!(
                "has a value for {} that is not text",
                quote(&*name)
            ))),
        };
        if value.starts_with('[') {
            children(value, |_, json| visit_value(json))
        } else {
            visit_value(value)
        }
    })
}

/// Returns the name in `{"name": ..., "value": ...}`, and the JSON of the value.
fn name_and_value(json: &str) -> Option<(Cow<'_, str>, &str)> {
    let (mut name, mut value, mut is_repeated) = (None, None, false);
    let read = children(json, |key, json| {
        let key = key.unwrap_or_default();
        if is_spelling(&*key, "name") {
            is_repeated |= name.replace(json).is_some();
        } else if is_spelling(&*key, "value") {
            is_repeated |= value.replace(json).is_some();
        }
        Ok(())
    });
    read.ok().filter(|()| !is_repeated)?;
    Some((string(name?)?, value?))
}

/// Returns the name in `[name, value]`, and the JSON of the value.
fn pair(json: &str) -> Option<(Cow<'_, str>, &str)> {
    let (name, value): (&RawValue, &RawValue) = serde_json::from_str(json).ok()?;
    Some((string(name.get())?, value.get()))
}
