//! Reads a list of calls in one pass.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::lookalike::Lookalike;
use super::walk::{Key, is_spelling, stop_on};
use crate::error::{Refusal, curly_quote_hint};

/// Why a list of calls cannot be read.
#[derive(Debug)]
pub(crate) enum ListError {
    Syntax(serde_json::Error),
    Refused(Refusal),
}

/// Returns a hint for `error` if curly quotes in `json` are its likely cause.
///
/// A string that a curly quote fails to close runs on, so the text before the error is searched too.
pub(crate) fn quote_hint(json: &[u8], error: &serde_json::Error) -> &'static str {
    let mut lines = json.split(|&byte| byte == b'\n');
    // An error at a line feed is reported at column 0 of the next line.
    let (line, column) = match error.column() {
        0 => (error.line().saturating_sub(1), usize::MAX),
        column => (error.line(), column.saturating_add(2)),
    };
    let line = lines.nth(line.saturating_sub(1)).unwrap_or_default();
    let end = column.min(line.len());
    curly_quote_hint(&line[end.saturating_sub(32)..end])
}

/// The values of an object's known fields. A `null` counts as absent.
pub(crate) type Fields<'a, const N: usize> = [Option<&'a str>; N];

/// Reads an array of objects in one pass. The array may also be under `key` in an object.
///
/// `visit` gets the `fields` and the lookalikes of each object, and can stop the reading by returning
/// an error. `other` gets the remaining members of the outer object. Names match in any
/// [spelling](is_spelling). Returns whether the array was found.
pub(crate) fn read_list<'a, const N: usize>(
    json: &'a str,
    key: &str,
    fields: [&str; N],
    mut visit: impl FnMut(Fields<'a, N>, &[Lookalike<'_>]) -> Result<(), Refusal>,
    mut other: impl FnMut(&str, &'a str) -> Result<(), Refusal>,
) -> Result<bool, ListError> {
    let mut list = List {
        key,
        fields,
        visit: &mut visit,
        other: &mut other,
        found: false,
        stop: None,
    };
    let mut reader = serde_json::Deserializer::from_str(json);
    match reader
        .deserialize_any(Outer(&mut list))
        .and_then(|()| reader.end())
    {
        Ok(()) => Ok(list.found),
        Err(error) => Err(list
            .stop
            .map_or(ListError::Syntax(error), ListError::Refused)),
    }
}

type VisitCall<'l, 'de, const N: usize> =
    dyn FnMut(Fields<'de, N>, &[Lookalike<'_>]) -> Result<(), Refusal> + 'l;

struct List<'l, 'de, const N: usize> {
    key: &'l str,
    fields: [&'l str; N],
    visit: &'l mut VisitCall<'l, 'de, N>,
    other: &'l mut dyn FnMut(&str, &'de str) -> Result<(), Refusal>,
    found: bool,
    stop: Option<Refusal>,
}

struct Outer<T>(T);
struct Array<T>(T);
/// Reads the object of one call. The second field is the call's number.
struct Object<T>(T, usize);

impl<'de, const N: usize> Visitor<'de> for Outer<&mut List<'_, 'de, N>> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an array, or an object with `{}`", self.0.key)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<(), A::Error> {
        Array(self.0).visit_seq(items)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(Key(key)) = members.next_key()? {
            if !is_spelling(&*key, self.0.key) {
                let value = members.next_value::<&RawValue>()?;
                stop_on(&mut self.0.stop, (self.0.other)(&key, value.get()))?;
            } else if self.0.found {
                return Err(de::Error::custom(format_args!("`{key}` is given twice")));
            } else {
                members.next_value_seed(Array(&mut *self.0))?;
            }
        }
        Ok(())
    }
}

impl<'de, const N: usize> DeserializeSeed<'de> for Array<&mut List<'_, 'de, N>> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de, const N: usize> Visitor<'de> for Array<&mut List<'_, 'de, N>> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` to be an array", self.0.key)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.0.found = true;
        let mut number = 1;
        while items
            .next_element_seed(Object(&mut *self.0, number))?
            .is_some()
        {
            number += 1;
        }
        Ok(())
    }
}

impl<'de, const N: usize> DeserializeSeed<'de> for Object<&mut List<'_, 'de, N>> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de, const N: usize> Visitor<'de> for Object<&mut List<'_, 'de, N>> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "call {} to be an object", self.1)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let Object(list, number) = self;
        let mut values = [None; N];
        let mut lookalikes: Vec<Lookalike<'_>> = Vec::new();
        while let Some((Key(key), value)) = members.next_entry::<_, &RawValue>()? {
            let mut fields = list.fields.iter();
            let field = fields.clone().position(|&field| field == key);
            let field = field.or_else(|| fields.position(|field| is_spelling(&*key, field)));
            let value = value.get();
            match field {
                Some(_) if value == "null" => {}
                Some(field) if values[field].is_none() => values[field] = Some(value),
                Some(field) => {
                    return Err(de::Error::custom(format_args!(
                        "call {number} has `{}` twice",
                        list.fields[field]
                    )));
                }
                None => {
                    let lookalike = Lookalike::of(key.as_bytes(), value.as_bytes());
                    let is_new =
                        |new: &Lookalike<'_>| lookalikes.iter().all(|old| old.name != new.name);
                    lookalikes.extend(lookalike.filter(is_new));
                }
            }
        }
        stop_on(&mut list.stop, (list.visit)(values, &lookalikes))
    }
}
