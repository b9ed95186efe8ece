//! Decodes the array of calls into a plan.

use bytes::Bytes;
use http::HeaderValue;
use http::header::{AUTHORIZATION, CONTENT_TYPE};

use super::Rules;
use super::fields::{EnvelopeFields, Options};
use super::links::{CallLinks, Omitted, link};
use super::repair::repair;
use crate::body::Payload;
use crate::error::Refusal;
use crate::format::json_call::{CallReader, PresentFields};
use crate::model::{Drafts, Plan};
use crate::runtime::YieldCounter;
use crate::wire::base64::{BodyEncoding, decode_base64};
use crate::wire::json::{Fields, ListError, Lookalike, is_valid, quote_hint, read_list};
use crate::wire::media::{BINARY, FORM, JSON};
use crate::wire::reference::may_hold_reference;
use crate::wire::text;

const FIELDS: [&str; 13] = [
    "method",
    "relative_url",
    "body",
    "headers",
    "content-type",
    "authorization",
    "name",
    "depends_on",
    "omit_response_on_success",
    "attached_files",
    "atomicityGroup",
    "atomic",
    "body_encoding",
];

const ONLY_WHOLE: &str =
    "is not supported in a call: for all or nothing, put `atomic` beside `batch`";

pub(super) async fn decode(
    envelope: &mut EnvelopeFields,
    rules: Rules,
    plan: &mut Plan,
) -> Result<Omitted, Refusal> {
    let source = envelope.batch.take().ok_or_else(no_batch)?;
    let mut yield_counter = YieldCounter::default();
    let repaired: Bytes;
    plan.calls.reserve(source.len() / 32);
    let read = match Reader::read(&source, rules, &mut plan.calls) {
        Err(ListError::Syntax(error)) if error.is_syntax() => {
            plan.calls.clear();
            yield_counter.spend(source.len()).await;
            let (text, moved) = repair(&source);
            repaired = text.into();
            yield_counter.spend(source.len()).await;
            Reader::read(&repaired, rules, &mut plan.calls)
                .map_err(|error| explain(error, &repaired, moved, envelope))
        }
        strict => strict.map_err(|error| explain(error, &source, 0, envelope)),
    };
    let (links, options) = read?;
    envelope.options.extend(options);
    yield_counter.spend(source.len()).await;
    link(links, &envelope.uploads, plan).await
}

fn no_batch() -> Refusal {
    Refusal::malformed_batch(
        "there is no batch: send an array of calls as the body or in a field named `batch`",
    )
}

fn explain(error: ListError, json: &[u8], moved: usize, envelope: &EnvelopeFields) -> Refusal {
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
    let hint = if error.is_eof() && envelope.ends_at_ampersand {
        ". An `&` ends the `batch` field there: form-encode its value, as curl's --data-urlencode does"
    } else {
        quote_hint(json, &error)
    };
    Refusal::malformed_batch(format!(
        "the batch cannot be read: {cause} at line {line} column {column}{hint}"
    ))
}

/// Reads the calls in one text.
struct Reader<'a, 'c> {
    source: &'a Bytes,
    rules: Rules,
    may_refer: bool,
    calls: &'c mut Drafts,
    links: Vec<CallLinks<'a>>,
}

impl<'a, 'c> Reader<'a, 'c> {
    /// Adds the calls to `calls`. Returns their links to each other, and the options beside the
    /// array.
    fn read(
        source: &'a Bytes,
        rules: Rules,
        calls: &'c mut Drafts,
    ) -> Result<(Vec<CallLinks<'a>>, Options), ListError> {
        let json = text::as_str(source).map_err(ListError::Refused)?;
        let mut reader = Self {
            source,
            rules,
            may_refer: !rules.no_references && may_hold_reference(source),
            calls,
            links: Vec::new(),
        };
        let mut options = Options::default();
        let option = |key: &str, json| options.take_member(key, json);
        let call = |fields, lookalikes: &[Lookalike<'_>]| reader.call(fields, lookalikes);
        if !read_list(json, "batch", FIELDS, call, option)? {
            return Err(ListError::Refused(no_batch()));
        }
        Ok((reader.links, options))
    }

    #[inline]
    fn call(
        &mut self,
        fields: Fields<'a, 13>,
        lookalikes: &[Lookalike<'_>],
    ) -> Result<(), Refusal> {
        let [
            method,
            url,
            body,
            headers,
            content_type,
            authorization,
            name,
            depends_on,
            omit,
            files,
            group,
            atomic,
            encoding,
        ] = fields;
        let index = self.calls.next_index()?;
        let mut call = CallReader::new(self.source, index);
        if group.is_some() {
            return Err(call.bad("atomicityGroup", ONLY_WHOLE));
        }
        if atomic.is_some_and(|json| json != "false") {
            return Err(call.bad("atomic", ONLY_WHOLE));
        }
        call.target("relative_url", url)?;
        let present = PresentFields {
            body: body.is_some(),
            headers: headers.is_some(),
            group: atomic.is_some(),
        };
        call.check_lookalikes(lookalikes, present)?;
        if let Some(json) = method {
            call.method(json)?;
        }
        if let Some(json) = headers {
            call.headers(json)?;
        }
        if let Some(json) = content_type {
            call.header_field(CONTENT_TYPE, json)?;
        }
        if let Some(json) = authorization {
            call.header_field(AUTHORIZATION, json)?;
        }
        let is_binary =
            call.body_encoding("body_encoding", encoding)? == Some(BodyEncoding::Base64);
        match body {
            Some(json) if is_binary => binary_body(&mut call, json)?,
            Some(json) => self.body(&mut call, json)?,
            None => {}
        }
        let name = name.map(|json| call.word("name", json)).transpose()?;

        if self.may_refer || depends_on.or(omit).or(files).is_some() {
            let omit = omit.map(|json| json.trim_matches('"').to_ascii_lowercase().parse());
            let Ok(omit) = omit.transpose() else {
                return Err(call.bad("omit_response_on_success", "must be true or false"));
            };
            let may_refer = self.may_refer;
            self.links.push(CallLinks {
                index,
                depends_on,
                omit,
                files,
                may_refer,
                is_binary,
            });
        }
        self.calls
            .push(name.as_deref().map(str::as_bytes), call.finish());
        Ok(())
    }

    fn body(&self, call: &mut CallReader<'a>, json: &'a str) -> Result<(), Refusal> {
        let (body, is_string) = match json.as_bytes().first() {
            Some(b'"') => (call.text("body", json)?, true),
            Some(b'[' | b'{') => (json.into(), false),
            _ => return Err(call.bad("body", "must be a string, an object or an array")),
        };
        if !body.is_empty() && call.draft.header(&CONTENT_TYPE).is_none() {
            let is_json = !is_string || (self.rules.detects_json && holds_json(&body));
            let media = if is_json { JSON } else { FORM };
            call.draft
                .set_header(CONTENT_TYPE, HeaderValue::from_static(media));
        }
        call.text_body(call.bytes(body));
        Ok(())
    }
}

fn binary_body<'a>(call: &mut CallReader<'a>, json: &'a str) -> Result<(), Refusal> {
    let bytes = decode_base64(&call.text("body", json)?);
    let bytes = bytes.ok_or_else(|| {
        call.bad(
            "body",
            "is not base64, although its `body_encoding` says so",
        )
    })?;
    if !bytes.is_empty() && call.draft.header(&CONTENT_TYPE).is_none() {
        call.draft
            .set_header(CONTENT_TYPE, HeaderValue::from_static(BINARY));
    }
    call.draft.body = Payload::new(bytes);
    Ok(())
}

fn holds_json(text: &str) -> bool {
    text.trim_start().starts_with(['{', '[']) && is_valid(text.as_bytes())
}
