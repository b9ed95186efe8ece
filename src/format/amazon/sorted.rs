//! Sorts the parameters of a query batch by the calls that they belong to.

use std::collections::BTreeMap;

use super::options::Options;
use crate::error::{Refusal, quote};
use crate::wire::form::Pair;
use crate::wire::{decimal, list, split_once, xml};

/// The limit applies to each call, and to each kind of shared parameter.
pub(super) const MAX_PARAMETERS: usize = 1000;

#[derive(Clone, Copy)]
pub(super) enum Place {
    Query,
    Form,
}

/// A parameter as a call gets it, without the prefix that names the call. It stays in the query or
/// the form in which it arrived.
pub(super) struct Parameter<'a> {
    pub(super) place: Place,
    pub(super) pair: Pair<'a>,
}

pub(super) struct Sorted<'a> {
    /// The name of the parameter that names the operations.
    key: &'a str,
    options: Options,
    pub(super) core: Vec<Parameter<'a>>,
    pub(super) shared: Vec<Parameter<'a>>,
    pub(super) operations: Vec<OfOperation<'a>>,
    pub(super) calls: usize,
}

#[derive(Default)]
pub(super) struct OfOperation<'a> {
    pub(super) name: String,
    pub(super) shared: Vec<Parameter<'a>>,
    /// The parameters of each call, by the call's number.
    pub(super) calls: BTreeMap<usize, Vec<Parameter<'a>>>,
}

/// The parts of `Name.N.Param`.
pub(super) struct Indexed<'a> {
    pub(super) operation: &'a [u8],
    number: &'a [u8],
    parameter: &'a [u8],
}

pub(super) fn indexed(name: &[u8]) -> Option<Indexed<'_>> {
    let (operation, rest) = split_once(name, b'.')?;
    let (number, parameter) = split_once(rest, b'.')?;
    let (operation, number) = (operation.trim_ascii(), number.trim_ascii());
    let is_number = !number.is_empty() && number.iter().all(u8::is_ascii_digit);
    is_number.then_some(Indexed {
        operation,
        number,
        parameter,
    })
}

/// Strips `Shared.` from a name. It may be in any case and have stray whitespace.
fn strip_shared(name: &[u8]) -> Option<&[u8]> {
    let (first, rest) = split_once(name, b'.')?;
    first
        .trim_ascii()
        .eq_ignore_ascii_case(b"Shared")
        .then_some(rest)
}

impl<'a> Sorted<'a> {
    /// Starts with no parameters for each operation in the list `names`.
    pub(super) fn new(key: &'a str, options: Options, names: &[u8]) -> Result<Self, Refusal> {
        let mut sorted = Self {
            key,
            options,
            core: Vec::new(),
            shared: Vec::new(),
            operations: Vec::new(),
            calls: 0,
        };
        for name in list(names) {
            options.check_operations(sorted.operations.len() + 1)?;
            let text = std::str::from_utf8(name).unwrap_or_default();
            if !xml::is_name(text) || sorted.find(name).is_some() {
                let message = format!(
                    "{} in `{key}` is repeated, or is not a name that an operation can have",
                    quote(name)
                );
                return Err(Refusal::malformed_batch(message));
            }
            sorted.operations.push(OfOperation {
                name: text.to_owned(),
                ..OfOperation::default()
            });
        }
        Ok(sorted)
    }

    /// Adds `pair`, whose name decodes to `full`.
    pub(super) fn add(&mut self, place: Place, pair: Pair<'a>, full: &[u8]) -> Result<(), Refusal> {
        let (key, options) = (self.key, self.options);
        let bad = |problem: &str| Refusal::malformed_batch(format!("{} {problem}", quote(full)));
        let foreign = || bad(&format!("is not for any of the operations in `{key}`"));
        let for_operation =
            split_once(full, b'.').and_then(|(name, rest)| Some((name, strip_shared(rest)?)));
        let (set, name) = if let Some(name) = strip_shared(full) {
            (&mut self.shared, name)
        } else if let Some((operation, name)) = for_operation {
            let at = self.find(operation).ok_or_else(foreign)?;
            (&mut self.operations[at].shared, name)
        } else if let Some(Indexed {
            operation,
            number,
            parameter,
        }) = indexed(full)
        {
            if number.starts_with(b"0") {
                return Err(bad("has a bad number: calls are numbered 1, 2, 3"));
            }
            let at = self.find(operation).ok_or_else(foreign)?;
            let number = decimal(number).filter(|&number| number <= options.calls);
            let number = number.ok_or_else(|| options.too_many_calls(operation))?;
            let call = self.operations[at].calls.entry(number).or_default();
            self.calls += usize::from(call.is_empty());
            (call, parameter)
        } else {
            (&mut self.core, full)
        };
        if name.is_empty() || name == key.as_bytes() {
            return Err(bad("is not a parameter that a call can set"));
        }
        if set.len() == MAX_PARAMETERS {
            return Err(bad(&format!(
                "is over the limit of {MAX_PARAMETERS} parameters"
            )));
        }
        let pair = pair.skip(full.len() - name.len());
        set.push(Parameter { place, pair });
        Ok(())
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        let mut operations = self.operations.iter();
        operations.position(|operation| operation.name.as_bytes() == name)
    }
}
