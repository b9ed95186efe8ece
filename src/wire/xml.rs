//! XML as spans of its source, on quick-xml, so that elements move between documents unchanged.
//!
//! quick-xml checks nesting but not names, characters or prefixes. Those are checked here, as
//! what is read is written into other documents.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::{Writer, text};
use crate::error::Refusal;

const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 128;

/// Prefixes and their namespaces, still escaped. The default namespace has the empty prefix.
pub(crate) type Scope<'a> = BTreeMap<&'a str, &'a str>;

#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub(crate) name: &'a str,
    /// The start tag after the name, without its `>` or `/>`.
    attributes: &'a str,
    declared: Scope<'a>,
    /// All between the tags, as written.
    pub(crate) content: &'a str,
    /// Empty below the depth that was asked for.
    pub(crate) children: Vec<Element<'a>>,
}

impl<'a> Element<'a> {
    /// Checks the whole document, and keeps `levels` levels of at most `max` elements.
    pub(crate) fn parse(text: &'a str, levels: usize, max: usize) -> Result<Self, String> {
        if let Some(at) = text.find(|c| !is_char(c)) {
            return Err(format!("a character that XML forbids at byte {at}"));
        }
        let text = text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']);
        let mut reader = Reader::from_str(text);
        reader.config_mut().check_comments = true;
        let (mut open, mut root, mut kept) = (Vec::<(Self, usize)>::new(), None, 0);
        loop {
            let start = reader.buffer_position() as usize;
            let fault = |cause: &dyn std::fmt::Display| format!("{cause} at byte {start}");
            let event = reader.read_event().map_err(|error| fault(&error))?;
            let end = reader.buffer_position() as usize;
            let raw = text.get(start..end).unwrap_or_default();
            let closed = match &event {
                Event::Start(_) | Event::Empty(_) if root.is_some() => {
                    return Err(fault(&"a second root"));
                }
                Event::Start(_) | Event::Empty(_) if open.len() == MAX_DEPTH => {
                    return Err(fault(&format_args!(
                        "nesting over the limit of {MAX_DEPTH} levels"
                    )));
                }
                Event::Start(tag) => {
                    open.push((
                        Self::start(raw, tag, &open).map_err(|cause| fault(&cause))?,
                        end,
                    ));
                    continue;
                }
                Event::Empty(tag) => Self::start(raw, tag, &open).map_err(|cause| fault(&cause))?,
                Event::End(_) => {
                    let (element, from) = open.pop().ok_or_else(|| fault(&"a stray end tag"))?;
                    Self {
                        content: &text[from..start],
                        ..element
                    }
                }
                Event::Eof => return root.ok_or_else(|| fault(&"the document ends early")),
                Event::DocType(_) => return Err(fault(&"a DTD, which is not allowed,")),
                Event::Decl(_) if start == 0 => continue,
                Event::Comment(_) => continue,
                Event::PI(pi)
                    if is_name(pi.target()) && !pi.target().eq_ignore_ascii_case("xml") =>
                {
                    continue;
                }
                Event::Text(_) if raw.trim_ascii().is_empty() => continue,
                Event::Text(_) if !open.is_empty() && !raw.contains("]]>") => continue,
                Event::CData(_) if !open.is_empty() => continue,
                Event::GeneralRef(_) if !open.is_empty() && is_escaped_text(raw) => continue,
                _ => return Err(fault(&"misplaced text or an unknown entity")),
            };
            let depth = open.len();
            match open.last_mut() {
                None => root = Some(closed),
                Some(_) if depth >= levels => {}
                Some(_) if kept == max => {
                    return Err(fault(&format_args!(
                        "more elements than the limit of {max}"
                    )));
                }
                Some((parent, _)) => {
                    kept += 1;
                    parent.children.push(closed);
                }
            }
        }
    }

    fn start(
        raw: &'a str,
        tag: &BytesStart<'_>,
        open: &[(Self, usize)],
    ) -> Result<Self, &'static str> {
        const BAD: &str = "a malformed tag";
        let inside = raw.get(1..1 + tag.len()).ok_or(BAD)?;
        let (name, attributes) = inside.split_at_checked(tag.name().0.len()).ok_or(BAD)?;
        let mut element = Self {
            name,
            attributes,
            ..Self::default()
        };
        let mut names = Vec::new();
        for (count, attribute) in
            quick_xml::events::attributes::Attributes::new(attributes, 0).enumerate()
        {
            let attribute = attribute.map_err(|_| BAD)?;
            let (key, std::borrow::Cow::Borrowed(value)) = (attribute.key.0, attribute.value)
            else {
                return Err(BAD);
            };
            let before = &attributes[..key.as_ptr().addr() - attributes.as_ptr().addr()];
            if count == MAX_ATTRIBUTES
                || !before.ends_with([' ', '\t', '\r', '\n'])
                || !is_escaped_text(value)
            {
                return Err(BAD);
            }
            let reserved = |prefix| {
                matches!(prefix, "xml" | "xmlns")
                    || matches!(
                        value,
                        "http://www.w3.org/XML/1998/namespace" | "http://www.w3.org/2000/xmlns/"
                    )
            };
            match key.split_once(':') {
                Some(("xmlns", "xml")) if value == "http://www.w3.org/XML/1998/namespace" => {}
                Some(("xmlns", prefix))
                    if value.is_empty() || !is_name(prefix) || reserved(prefix) =>
                {
                    return Err(BAD);
                }
                Some(("xmlns", prefix)) => drop(element.declared.insert(prefix, value)),
                None if key == "xmlns" && reserved("") => return Err(BAD),
                None if key == "xmlns" => drop(element.declared.insert("", value)),
                _ => names.push(key),
            }
        }
        let resolve = |name: &'a str| match name.split_once(':') {
            None if is_name(name) => Ok(("", name)),
            Some((prefix, local)) if is_name(prefix) && is_name(local) => {
                let mut outward = [&element]
                    .into_iter()
                    .chain(open.iter().rev().map(|(outer, _)| outer));
                let namespace = outward.find_map(|element| element.declared.get(prefix).copied());
                Ok((
                    namespace
                        .or((prefix == "xml").then_some("xml"))
                        .ok_or("an undeclared prefix")?,
                    local,
                ))
            }
            _ => Err(BAD),
        };
        resolve(name)?;
        let mut seen = HashSet::new();
        for name in names {
            if !seen.insert(resolve(name)?) {
                return Err(BAD);
            }
        }
        Ok(element)
    }

    pub(crate) fn local_name(&self) -> &'a str {
        self.name.rsplit(':').next().unwrap_or_default()
    }

    pub(crate) fn child(&self, local_name: &str) -> Option<&Self> {
        self.children
            .iter()
            .find(|child| child.local_name() == local_name)
    }

    /// Whether there is text beside the child elements.
    pub(crate) fn has_text(&self) -> bool {
        let mut reader = Reader::from_str(self.content);
        loop {
            match reader.read_event() {
                Ok(Event::Start(tag)) => drop(reader.read_to_end(tag.name())),
                Ok(Event::Text(text)) if text.trim_ascii().is_empty() => {}
                Ok(Event::Text(_) | Event::CData(_) | Event::GeneralRef(_)) => return true,
                Ok(Event::Eof) | Err(_) => return false,
                Ok(_) => {}
            }
        }
    }

    /// The scope inside this element, if it stands in `outer`.
    pub(crate) fn scope(&self, outer: &Scope<'a>) -> Scope<'a> {
        let mut scope = outer.clone();
        scope.extend(&self.declared);
        scope
    }

    /// The element's own namespace, given the scope inside it.
    pub(crate) fn namespace(&self, scope: &Scope<'a>) -> &'a str {
        let prefix = self.name.split_once(':').map_or("", |(prefix, _)| prefix);
        scope.get(prefix).copied().unwrap_or_default()
    }

    /// Writes the start tag, with those of the `missing` declarations that it does not override.
    pub(crate) fn open(&self, out: &mut Writer, missing: &Scope<'_>) {
        out.put("<").put(self.name).put(self.attributes);
        for (prefix, namespace) in missing
            .iter()
            .filter(|(prefix, _)| !self.declared.contains_key(*prefix))
        {
            declare(out, prefix, namespace);
        }
        out.put(">");
    }

    pub(crate) fn close(&self, out: &mut Writer) {
        out.put("</").put(self.name).put(">");
    }

    pub(crate) fn copy(&self, out: &mut Writer, missing: &Scope<'_>) {
        self.open(out, missing);
        self.close(out.put(self.content));
    }
}

/// Converts a document from the encoding that its byte-order mark or its declaration names.
pub(crate) fn to_utf8(document: &Bytes) -> Result<Bytes, Refusal> {
    let declared = || {
        let start = String::from_utf8_lossy(&document[..document.len().min(256)]);
        let Ok(Event::Decl(declaration)) = Reader::from_str(&start).read_event() else {
            return None;
        };
        Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())
    };
    let unmarked = document.starts_with(b"<?xml").then(declared).flatten();
    let Some(encoding) =
        unmarked.filter(|encoding| encoding.is_ascii_compatible() && *encoding != UTF_8)
    else {
        return text::to_utf8(document);
    };
    let decoded = encoding.decode_without_bom_handling_and_without_replacement(document);
    decoded.map(|text| text.into_owned().into()).ok_or_else(|| {
        Refusal::malformed_batch(format!(
            "the text is not {}, as it declares",
            encoding.name()
        ))
    })
}

/// The declarations that an element needs when it moves from one scope to another.
pub(crate) fn missing<'a>(from: &Scope<'a>, to: &Scope<'_>) -> Scope<'a> {
    let mut missing = from.clone();
    missing.entry("").or_default();
    missing.retain(|prefix, namespace| to.get(prefix).copied().unwrap_or_default() != *namespace);
    missing
}

pub(crate) fn declare(out: &mut Writer, prefix: &str, namespace: &str) {
    out.put(if prefix.is_empty() {
        " xmlns"
    } else {
        " xmlns:"
    })
    .put(prefix);
    out.put("=\"")
        .put(namespace.replace('"', "&quot;"))
        .put("\"");
}

/// Writes `text` for an element or an attribute. A character that XML forbids becomes U+FFFD.
pub(crate) fn put_text<'w>(out: &'w mut Writer, text: &str) -> &'w mut Writer {
    text.chars().fold(out, |out, c| match c {
        '<' => out.put("&lt;"),
        '>' => out.put("&gt;"),
        '&' => out.put("&amp;"),
        '"' => out.put("&quot;"),
        '\r' => out.put("&#13;"),
        c if is_char(c) => out.put(c.encode_utf8(&mut [0; 4])),
        _ => out.put("\u{fffd}"),
    })
}

pub(crate) fn is_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

fn is_escaped_text(text: &str) -> bool {
    !text.contains('<') && unescape(text).is_ok_and(|text| text.chars().all(is_char))
}

/// Whether `name` is an XML name without a colon.
pub(crate) fn is_name(name: &str) -> bool {
    let starts = |c| {
        matches!(c, 'A'..='Z' | '_' | 'a'..='z' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}'
        | '\u{f8}'..='\u{2ff}' | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}' | '\u{2070}'..='\u{218f}'
        | '\u{2c00}'..='\u{2fef}' | '\u{3001}'..='\u{d7ff}' | '\u{f900}'..='\u{fdcf}'
        | '\u{fdf0}'..='\u{fffd}' | '\u{10000}'..='\u{effff}')
    };
    let continues =
        |c| starts(c) || matches!(c, '-' | '.' | '0'..='9' | '\u{b7}' | '\u{300}'..='\u{36f}');
    name.starts_with(starts) && name.chars().all(continues)
}
