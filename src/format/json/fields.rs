//! Finds the batch, its options and its uploads in a query, a form or a body.

use std::collections::HashMap;

use bytes::Bytes;

use super::token::CREDENTIALS;
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::format::flags::{self, ATOMIC, Atomic};
use crate::model::ExpansionBudget;
use crate::runtime::YieldCounter;
use crate::wire::head::share;
use crate::wire::json::{is_spelling, string};
use crate::wire::media::{FORM, FORM_DATA, MediaType};
use crate::wire::multipart::{PartHead, Parts};
use crate::wire::{form, text};

pub(super) const BATCH: &str = "batch";
const INCLUDE_HEADERS: &str = "include_headers";

/// The memory that an upload takes in addition to its content, which stays in the envelope.
pub(super) const UPLOAD_OVERHEAD: usize = 256;

#[derive(Debug, Default)]
pub(super) struct EnvelopeFields {
    /// The text of the batch, in UTF-8.
    pub(super) batch: Option<Bytes>,
    pub(super) options: Options,
    pub(super) uploads: Uploads,
    /// The envelope's query without this format's parameters.
    query: Vec<u8>,
    /// Whether the batch's value ended at an `&`, which the client may have meant as text.
    pub(super) ends_at_ampersand: bool,
}

/// The options that may appear beside the batch.
#[derive(Debug, Default)]
pub(super) struct Options {
    /// The values of [`CREDENTIALS`].
    credentials: [Option<Bytes>; 3],
    include_headers: Option<Bytes>,
    /// Whether the query, the form or the JSON object asks for an atomic batch.
    pub(super) atomic: Atomic,
}

/// The uploads, by the name of their form field.
pub(super) type Uploads = HashMap<Vec<u8>, Vec<Upload>>;

/// A form-data part. Its headers are passed on as they came.
#[derive(Clone, Debug)]
pub(super) struct Upload {
    pub(super) disposition: Bytes,
    pub(super) content_type: Bytes,
    pub(super) content: Bytes,
}

/// Returns whether the body is a form. `curl --data` labels JSON as a form, but a real form never
/// starts like JSON or with a byte-order mark.
pub(super) fn is_form(media: MediaType<'_>, body: &[u8]) -> bool {
    let first = || text::trim_form(body).trim_ascii_start().first();
    media.is(FORM) && !matches!(first(), Some(b'[' | b'{' | 0xFE | 0xFF))
}

impl EnvelopeFields {
    pub(super) async fn read(
        head: Head<'_>,
        body: &Bytes,
        budget: &ExpansionBudget,
    ) -> Result<Self, Refusal> {
        let mut envelope = Self::default();
        for pair in form::pairs(head.query()) {
            // The rest of the query belongs to the app, which may have its own `accessToken` or
            // `Batch`.
            let name = pair.name();
            let is_exact = CREDENTIALS
                .iter()
                .chain([&BATCH])
                .any(|own| own.as_bytes() == &*name);
            if is_exact || is_spelling(&name, INCLUDE_HEADERS) || is_spelling(&name, ATOMIC) {
                envelope.take_pair(pair, MediaType::default())?;
            } else {
                envelope.ends_at_ampersand |= envelope.batch.is_some();
                form::append(&mut envelope.query, pair.0);
            }
        }
        let media = head.media_type();
        let trimmed = text::trim_form(body);
        if media.is(FORM_DATA) {
            envelope.read_form_data(media, body, budget).await?;
        } else if is_form(media, body) {
            let mut yield_counter = YieldCounter::default();
            for pair in form::pairs(trimmed) {
                if !envelope.take_pair(pair, media)? {
                    envelope
                        .options
                        .atomic
                        .take_other(&pair.name(), &pair.value())?;
                }
                yield_counter.spend(64 + pair.0.len()).await;
            }
        } else if !trimmed.trim_ascii_start().is_empty() {
            envelope.take(BATCH.as_bytes(), media, || body.clone())?;
        }
        Ok(envelope)
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.options.credentials.iter().any(Option::is_some)
    }

    pub(super) fn has_token(&self) -> bool {
        let [token, ..] = &self.options.credentials;
        token.as_ref().is_some_and(|token| !token.is_empty())
    }

    pub(super) fn include_headers(&self) -> Result<Option<bool>, Refusal> {
        let parse = |value: &Bytes| flags::is_on(INCLUDE_HEADERS, value);
        self.options.include_headers.as_ref().map(parse).transpose()
    }

    /// Returns the query that calls inherit: the app's own parameters, and the top-level
    /// credentials.
    pub(super) fn inherited_query(mut self) -> Vec<u8> {
        for (name, value) in CREDENTIALS.iter().zip(self.options.credentials) {
            if let Some(value) = value.filter(|value| !value.is_empty()) {
                let pair = format!("{name}={}", form::encode(&value));
                form::append(&mut self.query, pair.as_bytes());
            }
        }
        self.query
    }

    async fn read_form_data(
        &mut self,
        media: MediaType<'_>,
        body: &Bytes,
        budget: &ExpansionBudget,
    ) -> Result<(), Refusal> {
        let (mut parts, mut yield_counter) =
            (Parts::new(media, body, body)?, YieldCounter::default());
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
            let own = MediaType::new(&head.content_type);
            let media = if own.parameter("charset").is_some() {
                own
            } else {
                media
            };
            if !self.take(&name, media, || content.clone())? {
                if MediaType::new(&head.disposition)
                    .parameter("filename")
                    .is_none()
                {
                    self.options.atomic.take_other(&name, &content)?;
                }
                budget.spend(UPLOAD_OVERHEAD, "uploads")?;
                let files = self.uploads.entry(name);
                files.or_insert_with(|| Vec::with_capacity(1)).push(Upload {
                    disposition: share(body, head.disposition),
                    content_type: share(body, head.content_type),
                    content,
                });
            }
            yield_counter.spend(UPLOAD_OVERHEAD).await;
        }
        Ok(())
    }

    fn take_pair(&mut self, pair: form::Pair<'_>, media: MediaType<'_>) -> Result<bool, Refusal> {
        self.ends_at_ampersand |= self.batch.is_some();
        self.take(&pair.name(), media, || pair.value().into_owned().into())
    }

    /// Stores the value if `name` is one of this format's fields, and returns whether it is.
    /// `media` gives the value's charset.
    fn take(
        &mut self,
        name: &[u8],
        media: MediaType<'_>,
        value: impl FnOnce() -> Bytes,
    ) -> Result<bool, Refusal> {
        if is_spelling(name, BATCH) {
            if self
                .batch
                .replace(text::to_utf8(&value(), media)?)
                .is_some()
            {
                return Err(Refusal::malformed_batch(
                    "the request has more than one batch: send it in only one of the \
                     query, the form and the body",
                ));
            }
        } else if is_spelling(name, ATOMIC) {
            self.options.atomic.set(&value())?;
        } else if let Some(option) = self.options.named(name) {
            *option = Some(value());
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}

impl Options {
    /// Takes a member of the JSON object that holds the batch.
    pub(super) fn take_member(&mut self, key: &str, json: &str) -> Result<(), Refusal> {
        self.atomic.take_member(key, json)?;
        if json == "null" {
            return Ok(());
        }
        let Some(option) = self.named(key.as_bytes()) else {
            return Ok(());
        };
        let value = string(json).unwrap_or(json.into()).into_owned();
        match option.replace(value.into()) {
            Some(_) => Err(Refusal::malformed_batch(format!(
                "{} is given twice",
                quote(key)
            ))),
            None => Ok(()),
        }
    }

    /// Overwrites these options with those that `other` has.
    pub(super) fn extend(&mut self, other: Self) {
        self.atomic.extend(other.atomic);
        self.include_headers = other.include_headers.or(self.include_headers.take());
        for (own, other) in self.credentials.iter_mut().zip(other.credentials) {
            *own = other.or(own.take());
        }
    }

    fn named(&mut self, name: &[u8]) -> Option<&mut Option<Bytes>> {
        if is_spelling(name, INCLUDE_HEADERS) {
            return Some(&mut self.include_headers);
        }
        let at = CREDENTIALS.iter().position(|own| is_spelling(name, own))?;
        Some(&mut self.credentials[at])
    }
}
