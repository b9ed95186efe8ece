//! Finds the batch, its options and its uploads in a query, a form or a body.

use std::collections::HashMap;

use bytes::Bytes;

use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::wire::form::{self, Pair};
use crate::wire::head::share;
use crate::wire::media::{FORM, FORM_DATA, MediaType};
use crate::wire::mime::{PartHead, Parts};

pub(super) const TOKEN: &str = "access_token";
pub(super) const INCLUDE_HEADERS: &str = "include_headers";

#[derive(Debug, Default)]
pub(super) struct Carrier {
    pub(super) batch: Option<Bytes>,
    pub(super) access_token: Option<Bytes>,
    pub(super) include_headers: Option<Bytes>,
    pub(super) uploads: Uploads,
    /// The envelope's query without this format's parameters.
    pub(super) query: Vec<u8>,
    /// Whether an `&` ended the batch's value, which may have been meant as text.
    pub(super) ends_at_ampersand: bool,
}

/// By the name of their form field.
pub(super) type Uploads = HashMap<Vec<u8>, Vec<Upload>>;

/// A form-data part. Its headers are passed on as they came.
#[derive(Clone, Debug)]
pub(super) struct Upload {
    pub(super) disposition: Bytes,
    pub(super) content_type: Bytes,
    pub(super) content: Bytes,
}

impl Carrier {
    pub(super) fn read(head: Head<'_>, body: &Bytes) -> Result<Self, Refusal> {
        let mut carrier = Self::default();
        for pair in form::pairs(head.query()) {
            if !carrier.take_pair(pair)? {
                form::append(&mut carrier.query, pair.0);
            }
        }
        let media = head.media_type();
        // `curl --data` labels JSON as a form, and no form starts like JSON or a byte-order mark.
        let first = body.trim_ascii_start().first();
        let looks_like_json = matches!(first, Some(b'[' | b'{' | 0xEF | 0xFE | 0xFF));
        if media.is(FORM_DATA) {
            carrier.read_form_data(media, body)?;
        } else if media.is(FORM) && !looks_like_json {
            for pair in form::pairs(body) {
                carrier.take_pair(pair)?;
            }
        } else if first.is_some() {
            carrier.take(b"batch", || body.clone())?;
        }
        Ok(carrier)
    }

    pub(super) fn include_headers(&self) -> Result<Option<bool>, Refusal> {
        let parse = |value: &Bytes| match &*value.trim_ascii().to_ascii_lowercase() {
            b"true" | b"1" => Ok(true),
            b"false" | b"0" => Ok(false),
            _ => Err(Refusal::malformed_batch(format!(
                "`{INCLUDE_HEADERS}` must be true or false, not {}",
                quote(value)
            ))),
        };
        self.include_headers.as_ref().map(parse).transpose()
    }

    fn read_form_data(&mut self, media: MediaType<'_>, body: &Bytes) -> Result<(), Refusal> {
        let mut parts = Parts::new(media, body)?;
        while let Some(part) = parts.next()? {
            let malformed = |cause: &dyn std::fmt::Display| {
                Refusal::malformed_batch(format!(
                    "in the form part at byte {}, {cause}",
                    part.offset
                ))
            };
            let mut head = PartHead::default();
            let content = part.open(&mut head).map_err(|error| malformed(&error))?;
            let content = body.slice_ref(content.bytes());
            let name = MediaType::new(&head.disposition).parameter("name");
            let name = name
                .ok_or_else(|| malformed(&"Content-Disposition has no `name`"))?
                .into_owned();
            if !self.take(&name, || content.clone())? {
                let files = self.uploads.entry(name);
                files.or_insert_with(|| Vec::with_capacity(1)).push(Upload {
                    disposition: share(body, head.disposition),
                    content_type: share(body, head.content_type),
                    content,
                });
            }
        }
        Ok(())
    }

    fn take_pair(&mut self, pair: Pair<'_>) -> Result<bool, Refusal> {
        self.ends_at_ampersand |= self.batch.is_some();
        self.take(&pair.name(), || pair.value().into_owned().into())
    }

    /// Keeps the value if `name` is one of this format's, and says so.
    fn take(&mut self, name: &[u8], value: impl FnOnce() -> Bytes) -> Result<bool, Refusal> {
        let field = match name {
            b"batch" if self.batch.is_some() => {
                return Err(Refusal::malformed_batch(
                    "the request holds more than one batch",
                ));
            }
            b"batch" => &mut self.batch,
            _ if name == TOKEN.as_bytes() => &mut self.access_token,
            _ if name == INCLUDE_HEADERS.as_bytes() => &mut self.include_headers,
            _ => return Ok(false),
        };
        *field = Some(value());
        Ok(true)
    }
}
