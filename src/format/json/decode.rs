//! From the array of calls to a plan.

use std::collections::HashMap;

use bytes::Bytes;
use http::HeaderValue;
use http::header::CONTENT_TYPE;

use super::carrier::{Carrier, INCLUDE_HEADERS, TOKEN, Upload};
use super::references::{Late, Substitution};
use super::repair::repair;
use super::template;
use crate::body::Payload;
use crate::call::Plan;
use crate::error::{Refusal, quote};
use crate::format::json_call::CallReader;
use crate::wire::json::{Fields, ListError, read_list, string};
use crate::wire::media::{FORM, JSON};
use crate::wire::{form, list, text};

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

/// What a call says of other calls and of uploads. Most calls say nothing.
#[derive(Debug, Default)]
struct Links {
    index: usize,
    depends_on: Vec<String>,
    omit: Option<bool>,
    files: Vec<Upload>,
    refers: bool,
}

/// Fills `plan`. Returns, for each call, whether its successful answer is left out; it may end
/// early.
pub(super) fn decode(carrier: &mut Carrier, plan: &mut Plan) -> Result<Vec<bool>, Refusal> {
    let batch = carrier.batch.take().ok_or_else(no_batch)?;
    let source = text::to_utf8(&batch)?;
    plan.expect(source.len() / 32);
    let links = match read(&source, carrier, plan) {
        Err(ListError::Syntax(error)) if error.is_syntax() => {
            plan.clear();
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
    uploads: &HashMap<Vec<u8>, Vec<Upload>>,
    may_refer: bool,
    plan: &mut Plan,
    all: &mut Vec<Links>,
) -> Result<(), Refusal> {
    let index = plan.next_index()?;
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
        let mut links = Links {
            index,
            refers,
            ..Links::default()
        };
        if let Some(json) = depends_on {
            links.depends_on = call
                .words("depends_on", json)?
                .into_iter()
                .map(Into::into)
                .collect();
        }
        let omit = omit.map(|json| json.trim_matches('"').parse()).transpose();
        links.omit =
            omit.map_err(|_| call.bad("omit_response_on_success", "must be true or false"))?;
        let mut seen = std::collections::HashSet::new();
        for names in files.map_or(Ok(Vec::new()), |json| call.words("attached_files", json))? {
            for name in list(names.as_bytes()).filter(|name| seen.insert(name.to_vec())) {
                let fault = || format!("names {}, which is not among the uploads", quote(name));
                let found = uploads
                    .get(name)
                    .ok_or_else(|| call.bad("attached_files", &fault()))?;
                // The content is shared. Only each part's head is written anew.
                for upload in found {
                    let head = 256 + upload.disposition.len() + upload.content_type.len();
                    plan.budget.spend(head, "attached files")?;
                }
                links.files.extend_from_slice(found);
            }
        }
        all.push(links);
    }
    plan.push(name.as_deref().map(str::as_bytes), call.finish());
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

/// Turns names into indexes.
fn link(all: Vec<Links>, plan: &mut Plan) -> Result<Vec<bool>, Refusal> {
    let mut names = HashMap::new();
    for (name, index) in plan.ids.iter() {
        if let Some(first) = names.insert(name, index) {
            let message = format!("the `name` {} is also call {}'s", quote(name), first + 1);
            return Err(Refusal::bad_dependency(message).in_call(index));
        }
    }
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let mut omit = vec![None; plan.calls.len()];
    let mut substitution = Substitution::default();
    for Links {
        index,
        depends_on,
        omit: asked,
        files,
        refers,
    } in all
    {
        let find = |field, name: &[u8]| {
            names.get(name).copied().ok_or_else(|| {
                let message = format!("{field} names {}, which is no call's `name`", quote(name));
                Refusal::bad_dependency(message).in_call(index)
            })
        };
        let mut parents = std::collections::BTreeSet::new();
        for name in &depends_on {
            parents.insert(find("`depends_on`", name.as_bytes())?);
        }
        if let (true, Ok(draft)) = (refers, &plan.calls[index]) {
            for text in template::texts(draft) {
                for reference in template::find(&text) {
                    let parent = find("a reference", &reference.name)?;
                    substitution.want(reference.name, parent);
                    parents.insert(parent);
                }
            }
        }
        omit[index] = asked.or(omit[index]);
        for parent in parents {
            omit[parent].get_or_insert(true);
            plan.waits.push((index, parent));
        }
        if refers || !files.is_empty() {
            substitution.late.insert(index, Late { refers, files });
        }
    }
    plan.references = Some(Box::new(substitution));
    Ok(omit.into_iter().map(Option::unwrap_or_default).collect())
}
