//! Walks JSON with serde_json, one level at a time. Values stay slices of the input, so numbers
//! keep their digits and nothing recurses.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::Refusal;

/// The text of a JSON string, or `None` for any other value and for a broken escape.
#[inline]
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        return serde_json::from_str(json).ok().map(Cow::Owned);
    }
    Some(Cow::Borrowed(inner))
}

/// Calls `visit` with each item of an array, or each key and value of an object.
pub(crate) fn children<'a>(
    json: &'a str,
    visit: impl FnMut(Option<Cow<'a, str>>, &'a str) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let mut walk = Children { visit, stop: None };
    let walked = serde_json::Deserializer::from_str(json).deserialize_any(&mut walk);
    walked
        .map_err(|error| (walk.stop).unwrap_or_else(|| Refusal::malformed_batch(error.to_string())))
}

/// Why a list of calls cannot be read.
#[derive(Debug)]
pub(crate) enum ListError {
    Syntax(serde_json::Error),
    Refused(Refusal),
}

/// The values of an object's known fields. A `null` counts as absent.
pub(crate) type Fields<'a, const N: usize> = [Option<&'a str>; N];

/// Reads, in one pass, an array of objects, or an object that has one under `key`.
///
/// `visit` gets each object's `fields`, and stops the reading by failing. `other` gets the outer
/// object's other members. Returns whether the array was there.
pub(crate) fn read_list<'a, const N: usize>(
    json: &'a str,
    key: &str,
    fields: [&str; N],
    mut visit: impl FnMut(Fields<'a, N>) -> Result<(), Refusal>,
    mut other: impl FnMut(&str, &'a str),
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

/// Keeps the refusal, as serde's errors can carry only text.
fn stop_on<E: de::Error>(stop: &mut Option<Refusal>, result: Result<(), Refusal>) -> Result<(), E> {
    result.map_err(|refusal| {
        *stop = Some(refusal);
        E::custom("stopped")
    })
}

struct Key<'a>(Cow<'a, str>);

impl<'de> Deserialize<'de> for Key<'de> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct KeyVisitor;

        impl<'de> Visitor<'de> for KeyVisitor {
            type Value = Key<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a key")
            }

            fn visit_borrowed_str<E>(self, key: &'de str) -> Result<Key<'de>, E> {
                Ok(Key(key.into()))
            }

            fn visit_str<E>(self, key: &str) -> Result<Key<'de>, E> {
                Ok(Key(key.to_owned().into()))
            }
        }
        deserializer.deserialize_str(KeyVisitor)
    }
}

struct Children<F> {
    visit: F,
    stop: Option<Refusal>,
}

impl<'de, F> Visitor<'de> for &mut Children<F>
where
    F: FnMut(Option<Cow<'de, str>>, &'de str) -> Result<(), Refusal>,
{
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            stop_on(&mut self.stop, (self.visit)(None, item.get()))?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((Key(key), value)) = members.next_entry::<_, &RawValue>()? {
            stop_on(&mut self.stop, (self.visit)(Some(key), value.get()))?;
        }
        Ok(())
    }
}

struct List<'l, 'de, const N: usize> {
    key: &'l str,
    fields: [&'l str; N],
    visit: &'l mut dyn FnMut(Fields<'de, N>) -> Result<(), Refusal>,
    other: &'l mut dyn FnMut(&str, &'de str),
    found: bool,
    stop: Option<Refusal>,
}

struct Outer<T>(T);
struct Array<T>(T);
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
            if key != self.0.key {
                (self.0.other)(&key, members.next_value::<&RawValue>()?.get());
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
        while let Some((Key(key), value)) = members.next_entry::<_, &RawValue>()? {
            let field = list.fields.iter().position(|&field| field == key);
            if let Some(field) = field.filter(|_| value.get() != "null") {
                if values[field].replace(value.get()).is_some() {
                    return Err(de::Error::custom(format_args!(
                        "call {number} has `{key}` twice"
                    )));
                }
            }
        }
        stop_on(&mut list.stop, (list.visit)(values))
    }
}

/// Follows, byte by byte, whether JSON text is inside a string.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Lexer {
    #[default]
    Outside,
    InString,
    AfterBackslash,
}

impl Lexer {
    pub(crate) fn step(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Outside, b'"') | (Self::AfterBackslash, _) => Self::InString,
            (Self::InString, b'"') => Self::Outside,
            (Self::InString, b'\\') => Self::AfterBackslash,
            _ => self,
        }
    }
}
