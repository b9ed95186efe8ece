//! Decodes `{"requests": [...]}` into a plan.

use bytes::Bytes;
use http::HeaderValue;
use http::header::CONTENT_TYPE;

use super::encode::Encoder;
use crate::body::Payload;
use crate::error::Refusal;
use crate::format::flags::Atomic;
use crate::format::json_call::{CallReader, PresentFields};
use crate::format::odata::links::{DependsOn, Naming, link};
use crate::format::odata::rules::Rules;
use crate::format::{Head, Reply};
use crate::model::{Order, Plan};
use crate::wire::base64::{BodyEncoding, decode_base64};
use crate::wire::entity::ServiceRoot;
use crate::wire::json::odata::{ENCODING, decode_sdk_base64};
use crate::wire::json::{Fields, ListError, Lookalike, quote_hint, read_list, string};
use crate::wire::media::JSON;
use crate::wire::preferences::Continuation;
use crate::wire::text;

const FIELDS: [&str; 10] = [
    "id",
    "method",
    "url",
    "headers",
    "body",
    "dependsOn",
    "atomicityGroup",
    "if",
    ENCODING,
    "body_encoding",
];

pub(in crate::format::odata) async fn decode(
    head: Head<'_>,
    body: &Bytes,
    rules: Rules,
    root: ServiceRoot,
    plan: &mut Plan,
) -> Result<Reply, Refusal> {
    let source = text::to_utf8(body, head.media_type())?;
    let mut reader = Reader {
        source: &source,
        rules,
        plan,
        group_names: Vec::new(),
        depends_on: Vec::new(),
    };
    let json = text::as_str(&source)?;
    let mut atomic = Atomic::default();
    let option = |key: &str, json| atomic.take_member(key, json);
    match read_list(
        json,
        "requests",
        FIELDS,
        |fields, lookalikes| reader.call(fields, lookalikes),
        option,
    ) {
        Ok(true) => {}
        Ok(false) => {
            return Err(Refusal::malformed_batch(
                "the batch has no `requests` array",
            ));
        }
        Err(ListError::Refused(refusal)) => return Err(refusal),
        Err(ListError::Syntax(error)) => {
            return Err(Refusal::malformed_batch(format!(
                "the batch cannot be read: {error}{}",
                quote_hint(&source, &error)
            )));
        }
    }
    let Reader {
        group_names,
        depends_on,
        ..
    } = reader;
    let naming = Naming::Unique {
        group_names: &group_names,
    };
    link(plan, naming, &depends_on, rules, root).await?;
    plan.dependencies.is_atomic = atomic.is_on()?;
    let stops = rules.stops(Continuation::of(head.headers).as_ref(), false);
    if stops {
        plan.dependencies.order = Order::UntilError;
    }
    Ok(Encoder::reply(
        rules,
        &plan.dependencies.groups,
        group_names,
        stops,
    ))
}

struct Reader<'a, 'p> {
    source: &'a Bytes,
    rules: Rules,
    plan: &'p mut Plan,
    /// The names of the plan's groups.
    group_names: Vec<Bytes>,
    depends_on: Vec<DependsOn<'a>>,
}

impl<'a> Reader<'a, '_> {
    #[inline]
    fn call(
        &mut self,
        fields: Fields<'a, 10>,
        lookalikes: &[Lookalike<'_>],
    ) -> Result<(), Refusal> {
        let [
            id,
            method,
            url,
            headers,
            body,
            depends_on,
            group,
            condition,
            annotation,
            encoding,
        ] = fields;
        let index = self.plan.calls.next_index()?;
        let mut call = CallReader::new(self.source, index);
        if condition.is_some() {
            return Err(call.bad("if", "is not supported"));
        }
        let id = id.map(|json| call.word("id", json)).transpose()?;
        call.method(method.ok_or_else(|| call.bad("method", "is missing"))?)?;
        call.target("url", url)?;
        let present = PresentFields {
            body: body.is_some(),
            headers: headers.is_some(),
            group: group.is_some(),
        };
        call.check_lookalikes(lookalikes, present)?;
        if let Some(json) = headers {
            call.headers(json)?;
        }
        if let Some(json) = body {
            let encoding = match annotation {
                Some(_) => call.body_encoding(ENCODING, annotation)?,
                None => call.body_encoding("body_encoding", encoding)?,
            };
            self.body(&mut call, json, encoding)?;
        }
        if let Some(json) = depends_on {
            self.depends_on.push(DependsOn { call: index, json });
        }
        if let Some(json) = group {
            self.join_group(index, call.bytes(call.word("atomicityGroup", json)?));
        }
        self.plan
            .calls
            .push(id.as_deref().map(str::as_bytes), call.finish());
        Ok(())
    }

    fn join_group(&mut self, call: usize, name: Bytes) {
        let groups = &mut self.plan.dependencies.groups;
        match groups.last_mut() {
            Some(open) if open.end == call && self.group_names.last() == Some(&name) => {
                open.end += 1
            }
            _ => {
                groups.push(call..call + 1);
                self.group_names.push(name);
            }
        }
    }

    /// Decodes a call's body. `encoding` is an annotation that overrides what the media type
    /// implies.
    fn body(
        &self,
        call: &mut CallReader<'a>,
        json: &'a str,
        encoding: Option<BodyEncoding>,
    ) -> Result<(), Refusal> {
        if call
            .draft
            .header(&CONTENT_TYPE)
            .is_none_or(|media| media.is_empty())
        {
            call.draft
                .set_header(CONTENT_TYPE, HeaderValue::from_static(JSON));
        }
        let media = call.draft.media_type();
        let (is_json, is_text) = (media.is_json(), media.is_text());
        let is_marked_as_text = encoding == Some(BodyEncoding::Text);
        if !is_marked_as_text && (encoding.is_some() || !(is_json || is_text)) {
            let not_base64 = || {
                call.bad(
                    "body",
                    "must be base64, because its encoding says so or its type is neither \
                     JSON nor text",
                )
            };
            let bytes = decode_base64(&call.text("body", json)?).ok_or_else(not_base64)?;
            call.draft.body = Payload::new(bytes);
            return Ok(());
        }
        let may_be_base64 = self.rules.sdk_base64 && !is_marked_as_text;
        let text = if may_be_base64 { string(json) } else { None };
        if let Some(bytes) = text.and_then(|text| decode_sdk_base64(&text, media)) {
            call.draft.body = Payload::new(bytes);
        } else if is_json && !is_marked_as_text {
            call.text_body(call.bytes(json.into()));
        } else {
            call.text_body(call.bytes(call.text("body", json)?));
        }
        Ok(())
    }
}
