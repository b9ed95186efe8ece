//! The fields of a call that is written as a JSON object.

use std::borrow::Cow;
use std::collections::HashSet;

use bytes::Bytes;
use http::HeaderName;

use super::charset::match_charset;
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::model::Draft;
use crate::wire::base64::BodyEncoding;
use crate::wire::form;
use crate::wire::head::{share, trim};
use crate::wire::json::{Lookalike, Meaning, children, read_headers, string, word};
use crate::wire::uri::split_target;

const NOT_TEXT: &str = "must be a string of valid Unicode";

/// Which of the fields that have lookalikes a call has.
#[derive(Clone, Copy)]
pub(crate) struct PresentFields {
    pub(super) body: bool,
    pub(super) headers: bool,
    pub(super) group: bool,
}

/// Reads one call. A field of the wrong JSON type rejects the batch. Text that is not a valid HTTP
/// request rejects only the call.
pub(crate) struct CallReader<'a> {
    source: &'a Bytes,
    index: usize,
    pub(super) draft: Draft,
    refusal: Option<Refusal>,
}

impl<'a> CallReader<'a> {
    #[inline]
    pub(crate) fn new(source: &'a Bytes, index: usize) -> Self {
        Self {
            source,
            index,
            draft: Draft::default(),
            refusal: None,
        }
    }

    #[inline]
    pub(crate) fn finish(mut self) -> Result<Draft, Refusal> {
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        self.draft.decode_transfer_encoding()?;
        Ok(self.draft)
    }

    #[cold]
    pub(crate) fn bad(&self, field: &str, problem: &str) -> Refusal {
        bad_field(self.index, field, problem)
    }

    #[inline]
    pub(crate) fn text(&self, field: &str, json: &'a str) -> Result<Cow<'a, str>, Refusal> {
        string(json).ok_or_else(|| self.bad(field, NOT_TEXT))
    }

    /// Reads a string, or the digits of a number.
    pub(crate) fn word(&self, field: &str, json: &'a str) -> Result<Cow<'a, str>, Refusal> {
        word(json).ok_or_else(|| self.bad(field, NOT_TEXT))
    }

    #[inline]
    pub(crate) fn bytes(&self, text: Cow<'_, str>) -> Bytes {
        let text = match text {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        };
        share(self.source, text)
    }

    #[inline]
    pub(crate) fn target(&mut self, field: &str, json: Option<&'a str>) -> Result<(), Refusal> {
        let json = json.ok_or_else(|| self.bad(field, "is missing"))?;
        self.draft.target = self.bytes(self.word(field, json)?);
        Ok(())
    }

    #[inline]
    pub(crate) fn method(&mut self, json: &'a str) -> Result<(), Refusal> {
        let text = self.text("method", json)?;
        if let Err(refusal) = self.draft.set_method(&text) {
            self.refuse(refusal);
        }
        Ok(())
    }

    /// Reads the call's headers, in any of the shapes that [`read_headers`] takes.
    pub(crate) fn headers(&mut self, json: &'a str) -> Result<(), Refusal> {
        let index = self.index;
        let read = read_headers(
            json,
            |problem| bad_field(index, "headers", problem),
            |name, value| {
                self.header(name, value);
                // Reading stops at the first error, because there may be millions of further
                // headers.
                self.refusal.clone().map_or(Ok(()), Err)
            },
        );
        if self.refusal.is_some() { Ok(()) } else { read }
    }

    /// Sets a header from a field of its own. It replaces any header of that name in `headers`.
    pub(crate) fn header_field(&mut self, name: HeaderName, json: &'a str) -> Result<(), Refusal> {
        let value = self.word(name.as_str(), json)?;
        self.draft.headers.retain(|(other, _)| *other != name);
        self.header(name.as_str(), value);
        Ok(())
    }

    /// Reads the `field` that says how the body is written.
    pub(crate) fn body_encoding(
        &self,
        field: &str,
        json: Option<&str>,
    ) -> Result<Option<BodyEncoding>, Refusal> {
        let unknown = |json| {
            self.bad(
                field,
                &format!("must be `base64` or `text`, not {}", quote(json)),
            )
        };
        json.map(|json| BodyEncoding::named(json).ok_or_else(|| unknown(json)))
            .transpose()
    }

    /// Fails if one of the call's `lookalikes` would be lost, because the call lacks the right field.
    /// The target must have been read.
    #[inline]
    pub(crate) fn check_lookalikes(
        &self,
        lookalikes: &[Lookalike<'_>],
        present: PresentFields,
    ) -> Result<(), Refusal> {
        for lookalike in lookalikes {
            let remedy = match lookalike.meaning {
                Meaning::Body if !present.body => "use `body`",
                Meaning::Headers if !present.headers => "use `headers`",
                Meaning::Parameters if !present.body && !self.has_in_query(lookalike.value) => {
                    "put the parameters in the URL or in `body`"
                }
                Meaning::Transaction if !present.group => {
                    "for all or nothing, put `atomic` beside the array of calls"
                }
                _ => continue,
            };
            let problem = format!("is not a field of a call, and would be lost: {remedy}");
            return Err(self.bad(lookalike.name, &problem));
        }
        Ok(())
    }

    /// Returns whether the target has a query, with each parameter that `json` has if it is an object.
    #[cold]
    fn has_in_query(&self, json: &[u8]) -> bool {
        let Some(query) = split_target(&self.draft.target).1 else {
            return false;
        };
        let names: HashSet<_> = form::pairs(query).map(|pair| pair.name()).collect();
        let mut has_all = true;
        let _ = children(std::str::from_utf8(json).unwrap_or_default(), |name, _| {
            has_all &= name.is_none_or(|name| names.contains(name.as_bytes()));
            Ok(())
        });
        has_all
    }

    /// Sets a body that was written as a JSON string, and so is UTF-8.
    pub(crate) fn text_body(&mut self, body: Bytes) {
        self.draft.body = Payload::new(body);
        match_charset(&mut self.draft);
    }

    fn header(&mut self, name: &str, value: Cow<'_, str>) {
        let value = match value {
            Cow::Borrowed(value) => self.source.slice_ref(trim(value.as_bytes())),
            Cow::Owned(value) => Bytes::copy_from_slice(trim(value.as_bytes())),
        };
        if let Err(error) = self.draft.add_header(name.as_bytes(), value) {
            self.refuse(error.into());
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.refusal.get_or_insert(refusal);
    }
}

#[cold]
pub(super) fn bad_field(index: usize, field: &str, problem: &str) -> Refusal {
    Refusal::malformed_batch(format!("`{field}` {problem}")).in_call(index)
}

/// Calls `visit` with each name in the call's `field`, whose value `json` is one name or an array
/// of them. Returns the work that this took, in bytes.
///
/// A list is walked without yielding, so one that is far longer than the batch is rejected.
pub(super) fn each_name<'a>(
    call: usize,
    field: &str,
    json: &'a str,
    calls: usize,
    mut visit: impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
) -> Result<usize, Refusal> {
    let (limit, mut count) = (10_000 + 2 * calls, 0);
    let mut visit_name = |json| {
        count += 1;
        if count > limit {
            return Err(bad_field(
                call,
                field,
                &format!("has more names than the limit of {limit}"),
            ));
        }
        visit(word(json).ok_or_else(|| bad_field(call, field, NOT_TEXT))?)
    };
    if json.starts_with('[') {
        children(json, |_, item| visit_name(item))?;
    } else {
        visit_name(json)?;
    }
    Ok(json.len() + 64 * count)
}
