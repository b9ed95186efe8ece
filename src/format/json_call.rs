//! The fields of a call that is written as a JSON object.

use std::borrow::Cow;

use bytes::Bytes;
use http::Method;

use crate::error::{Refusal, quote};
use crate::model::Draft;
use crate::wire::head::{HeadError, MAX_HEADERS, header, share, trim};
use crate::wire::json::{HEADER_SHAPES, children, read_headers, string, word};

/// Reads one call. A field of the wrong JSON type refuses the batch. Text that makes no HTTP
/// request refuses only the call.
pub(crate) struct CallReader<'a> {
    source: &'a Bytes,
    index: usize,
    pub(super) draft: Draft,
    fault: Option<Refusal>,
}

impl<'a> CallReader<'a> {
    #[inline]
    pub(crate) fn new(source: &'a Bytes, index: usize) -> Self {
        Self {
            source,
            index,
            draft: Draft::default(),
            fault: None,
        }
    }

    #[inline]
    pub(crate) fn finish(self) -> Result<Draft, Refusal> {
        self.fault.map_or(Ok(self.draft), Err)
    }

    #[cold]
    pub(crate) fn bad(&self, field: &str, fault: &str) -> Refusal {
        bad_field(self.index, field, fault)
    }

    #[inline]
    pub(crate) fn text(&self, field: &str, json: &'a str) -> Result<Cow<'a, str>, Refusal> {
        string(json).ok_or_else(|| self.bad(field, "must be a string of valid Unicode"))
    }

    /// A string, or the digits of a number.
    pub(crate) fn word(&self, field: &str, json: &'a str) -> Result<Cow<'a, str>, Refusal> {
        word(json).ok_or_else(|| self.bad(field, "must be a string of valid Unicode"))
    }

    /// One word, or an array of them, each once.
    pub(crate) fn words(&self, field: &str, json: &'a str) -> Result<Vec<Cow<'a, str>>, Refusal> {
        if !json.starts_with('[') {
            return Ok(vec![self.word(field, json)?]);
        }
        let mut words = std::collections::BTreeSet::new();
        children(json, |_, item| {
            words.insert(self.word(field, item)?);
            Ok(())
        })?;
        Ok(words.into_iter().collect())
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
        self.draft.target = self.bytes(self.text(field, json)?);
        Ok(())
    }

    #[inline]
    pub(crate) fn method(&mut self, json: &'a str) -> Result<(), Refusal> {
        if json != "\"GET\"" {
            let method = self.text("method", json)?;
            match Method::from_bytes(method.to_ascii_uppercase().as_bytes()) {
                Ok(method) => self.draft.method = method,
                Err(_) => self.refuse(Refusal::malformed_call(format!(
                    "{} is not a method",
                    quote(&*method)
                ))),
            }
        }
        Ok(())
    }

    /// Reads `{"Name": "value"}`, `["Name: value"]` and `[{"name": ..., "value": ...}]`.
    pub(crate) fn headers(&mut self, json: &'a str) -> Result<(), Refusal> {
        let index = self.index;
        let misshapen = || bad_field(index, "headers", HEADER_SHAPES);
        read_headers(json, misshapen, |name, value| {
            self.header(name.as_bytes(), self.bytes(value));
            Ok(())
        })
    }

    pub(crate) fn header(&mut self, name: &[u8], value: Bytes) {
        if self.fault.is_some() {
            return;
        }
        match header(name, value.slice_ref(trim(&value))) {
            Ok(_) if self.draft.headers.len() == MAX_HEADERS => {
                self.refuse(HeadError::TooMany.into())
            }
            Ok(header) => self.draft.headers.push(header),
            Err(error) => self.refuse(error.into()),
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.fault.get_or_insert(refusal);
    }
}

#[cold]
fn bad_field(index: usize, field: &str, fault: &str) -> Refusal {
    Refusal::malformed_batch(format!("`{field}` {fault}")).in_call(index)
}
