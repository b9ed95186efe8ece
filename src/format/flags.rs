//! Boolean options that appear beside a batch's calls.

use crate::error::{Refusal, quote};
use crate::wire::json::{Lookalike, Meaning, is_spelling};

/// Makes the whole batch one transaction.
pub(super) const ATOMIC: &str = "atomic";

/// Reads the value of the option `name`.
pub(super) fn is_on(name: &str, value: &[u8]) -> Result<bool, Refusal> {
    match &*value.trim_ascii().to_ascii_lowercase() {
        b"true" | b"1" => Ok(true),
        b"false" | b"0" => Ok(false),
        _ => Err(Refusal::malformed_batch(format!(
            "`{name}` must be true or false, not {}",
            quote(value)
        ))),
    }
}

/// What the fields beside a batch's calls say about a transaction.
#[derive(Debug, Default)]
pub(super) struct Atomic {
    /// The value of `atomic`. If it is given several times, one `true` is enough.
    value: Option<bool>,
    /// A field that asks for a transaction under another server's name.
    lookalike: Option<&'static str>,
}

impl Atomic {
    /// Takes a member of the JSON object that holds the batch.
    pub(super) fn take_member(&mut self, key: &str, json: &str) -> Result<(), Refusal> {
        if !is_spelling(key, ATOMIC) {
            self.take_other(key.as_bytes(), json.as_bytes())
        } else if json == "null" {
            Ok(())
        } else {
            self.set(json.trim_matches('"').as_bytes())
        }
    }

    /// Takes the value of `atomic`.
    pub(super) fn set(&mut self, value: &[u8]) -> Result<(), Refusal> {
        self.value = self.value.max(Some(is_on(ATOMIC, value)?));
        Ok(())
    }

    /// Takes a field that the format does not know. Fails if it has defaults or headers for the calls.
    pub(super) fn take_other(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        let Some(Lookalike { name, meaning, .. }) = Lookalike::of(name, value) else {
            return Ok(());
        };
        match meaning {
            Meaning::Transaction => self.lookalike = Some(name),
            Meaning::Defaults | Meaning::Headers => {
                return Err(lost(name, "repeat its content in each call"));
            }
            Meaning::Body | Meaning::Parameters => {}
        }
        Ok(())
    }

    pub(super) fn extend(&mut self, other: Self) {
        self.value = self.value.max(other.value);
        self.lookalike = self.lookalike.or(other.lookalike);
    }

    /// Returns whether the batch is atomic. Fails if it asks for that only under another name.
    pub(super) fn is_on(&self) -> Result<bool, Refusal> {
        match (self.value, self.lookalike) {
            (None, Some(name)) => Err(lost(name, "for all or nothing, use `atomic`")),
            (value, _) => Ok(value == Some(true)),
        }
    }
}

fn lost(name: &str, remedy: &str) -> Refusal {
    Refusal::malformed_batch(format!(
        "`{name}` is not a field of a batch, and would be lost: {remedy}"
    ))
}
