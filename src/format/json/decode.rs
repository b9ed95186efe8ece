//! From the array of calls to a plan.

use bytes::Bytes;
use http::HeaderValue;
use http::header::CONTENT_TYPE;

use super::carrier::{Carrier, INCLUDE_HEADERS, TOKEN, Uploads};
use super::links::{Links, attached_files, link};
use super::references::Late;
use super::repair::repair;
use super::template;
use crate::body::Payload;
use crate::error::Refusal;
use crate::format::json_call::CallReader;
use crate::model::Plan;
use crate::wire::json::{Fields, ListError, read_list, string};
use crate::wire::media::{FORM, JSON};
use crate::wire::{form, text};

const FIELDS: [&str; 9] = [
    "method",
    "relative_url",
    "body",
    "headers",
    "content-type",
    "name",
    "depends_on",
    "omit_response_on_success",
    "attached_files",
];

/// Fills `plan`. Returns, for each call, whether its successful answer is left out; it may end
/// early.
pub(super) fn decode(carrier: &mut Carrier, plan: &mut Plan) -> Result<Vec<bool>, Refusal> {
    let batch = carrier.batch.take().ok_or_else(no_batch)?;
    let source = text::to_utf8(&batch)?;
    plan.calls.reserve(source.len() / 32);
    let links = match read(&source, carrier, plan) {
        Err(ListError::Syntax(error)) if error.is_syntax() => {
            plan.calls.clear();
            let (repaired, moved) = repair(&source);
            read(&repaired.into(), carrier, plan).map_err(|error| explain(error, moved, carrier))
        }
        strict => strict.map_err(|error| explain(error, 0, carrier)),
    };
    link(links?, plan)
}

fn no_batch() -> Refusal {
    Refusal::malformed_batch(
        "there is no batch: send an array of calls as the body or in a field named `batch`",
    )
}

fn explain(error: ListError, moved: usize, carrier: &Carrier) -> Refusal {
    let error = match error {
        ListError::Refused(refusal) => return refusal,
        ListError::Syntax(error) => error,
    };
    let (line, text) = (error.line(), error.to_string());
    let cause = text
        .rsplit_once(" at line ")
        .map_or(&*text, |(cause, _)| cause);
    let column = error
        .column()
        .saturating_sub(if line == 1 { moved } else { 0 });
    let hint = if error.is_eof() && carrier.ends_at_ampersand {
        ". An `&` ends the `batch` field there: form-encode its value, as curl's --data-urlencode does"
    } else {
        ""
    };
    Refusal::malformed_batch(format!(
        "the batch cannot be read: {cause} at line {line} column {column}{hint}"
    ))
}

fn read(source: &Bytes, carrier: &mut Carrier, plan: &mut Plan) -> Result<Vec<Links>, ListError> {
    let json = text::as_str(source).map_err(ListError::Refused)?;
    let may_refer = template::may_hold_reference(source);
    let mut all = Vec::new();
    let call = |fields| read_call(source, fields, &carrier.uploads, may_refer, plan, &mut all);
    let option = |key: &str, json: &str| {
        let value = || Some(string(json).unwrap_or(json.into()).into_owned().into());
        match key {
            _ if json == "null" => {}
            TOKEN => carrier.access_token = value(),
            INCLUDE_HEADERS => carrier.include_headers = value(),
            _ => {}
        }
    };
    match read_list(json, "batch", FIELDS, call, option)? {
        true => Ok(all),
        false => Err(ListError::Refused(no_batch())),
    }
}

#[inline]
fn read_call<'a>(
    source: &'a Bytes,
    [
        method,
        url,
        body,
        headers,
        content_type,
        name,
        depends_on,
        omit,
        files,
    ]: Fields<'a, 9>,
    uploads: &Uploads,
    may_refer: bool,
    plan: &mut Plan,
    all: &mut Vec<Links>,
) -> Result<(), Refusal> {
    let index = plan.calls.next_index()?;
    let mut call = CallReader::new(source, index);
    call.target("relative_url", url)?;
    method.map_or(Ok(()), |json| call.method(json))?;
    headers.map_or(Ok(()), |json| call.headers(json))?;
    if let Some(json) = content_type {
        call.draft.headers.retain(|(name, _)| name != CONTENT_TYPE);
        call.header(
            b"content-type",
            call.bytes(call.text("content-type", json)?),
        );
    }
    body.map_or(Ok(()), |json| read_body(&mut call, json))?;
    let name = name.map(|json| call.word("name", json)).transpose()?;

    let refers = may_refer
        && template::texts(&call.draft).any(|text| template::find(&text).next().is_some());
    if refers || depends_on.or(omit).or(files).is_some() {
        let depends_on =
            depends_on.map_or(Ok(Vec::new()), |json| call.words("depends_on", json))?;
        let Ok(omit) = omit.map(|json| json.trim_matches('"').parse()).transpose() else {
            return Err(call.bad("omit_response_on_success", "must be true or false"));
        };
        let files = match files {
            Some(json) => attached_files(&call, json, uploads, &plan.budget)?,
            None => Vec::new(),
        };
        all.push(Links {
            index,
            depends_on: depends_on.into_iter().map(Into::into).collect(),
            omit,
            late: Late { refers, files },
        });
    }
    plan.calls
        .push(name.as_deref().map(str::as_bytes), call.finish());
    Ok(())
}

fn read_body<'a>(call: &mut CallReader<'a>, json: &'a str) -> Result<(), Refusal> {
    let (body, default) = match json.as_bytes().first() {
        Some(b'"') => (call.text("body", json)?, FORM),
        Some(b'[' | b'{') => (json.into(), JSON),
        _ => return Err(call.bad("body", "must be a string, an object or an array")),
    };
    let body = call.bytes(body);
    let draft = &mut call.draft;
    if !body.is_empty() && draft.header(&CONTENT_TYPE).is_none() {
        draft.set_header(CONTENT_TYPE, HeaderValue::from_static(default));
    }
    if draft.media_type().is(FORM) && form::pairs(&body).any(|pair| pair.name() == TOKEN.as_bytes())
    {
        draft.sets = Some(TOKEN);
    }
    draft.body = Payload::new(body);
    Ok(())
}
