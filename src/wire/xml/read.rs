//! quick-xml checks nesting but not names, characters or prefixes. Those are checked here, as
//! what is read is written into other documents.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::Display;

use quick_xml::Reader;
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesStart, Event};

use super::Element;
use super::text::{is_escaped_text, is_name};
use crate::error::Refusal;
use crate::wire::text::is_xml_char;

const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 128;
/// A namespace is written once and compared at each use, so its length must be bounded.
const MAX_NAMESPACE: usize = 1024;
const MAX_KEPT: usize = 200_000;

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";
const BAD_TAG: &str = "a malformed tag";

/// Checks the whole document, and keeps its first `levels` levels of elements.
///
/// `admit` sees each element that is kept, after its ancestors, and stops the reading by failing.
pub(crate) fn parse<'a>(
    text: &'a str,
    levels: usize,
    mut admit: impl FnMut(&[Element<'a>], &Element<'a>) -> Result<(), Refusal>,
) -> Result<Element<'a>, Refusal> {
    let text = text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']);
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_comments = true;
    // An open element's `content` runs to the end of the text.
    let (mut open, mut root, mut kept) = (Vec::<Element<'a>>::new(), None, 0);
    loop {
        let start = reader.buffer_position() as usize;
        let fault = |cause: &dyn Display| unreadable(cause, start);
        let event = reader.read_event().map_err(|error| fault(&error))?;
        let end = reader.buffer_position() as usize;
        let raw = text.get(start..end).unwrap_or_default();
        if let Some(at) = raw.find(|c| !is_xml_char(c)) {
            return Err(unreadable(&"a character that XML forbids", start + at));
        }
        let closed = match &event {
            Event::Start(_) | Event::Empty(_) if root.is_some() => {
                return Err(fault(&"a second root"));
            }
            Event::Start(_) | Event::Empty(_) if open.len() == MAX_DEPTH => {
                let cause = format!("nesting over the limit of {MAX_DEPTH} levels");
                return Err(fault(&cause));
            }
            Event::Start(tag) => {
                let mut element = start_tag(raw, tag, &open).map_err(|cause| fault(&cause))?;
                element.content = &text[end..];
                open.push(element);
                continue;
            }
            Event::Empty(tag) => start_tag(raw, tag, &open).map_err(|cause| fault(&cause))?,
            Event::End(_) => {
                let mut element = open.pop().ok_or_else(|| fault(&"a stray end tag"))?;
                element.content = &text[text.len() - element.content.len()..start];
                element
            }
            Event::Eof => return root.ok_or_else(|| fault(&"the document ends early")),
            Event::DocType(_) => return Err(fault(&"a DTD, which is not allowed,")),
            Event::Decl(_) if start == 0 => continue,
            _ if is_filler(&event, raw, !open.is_empty()) => continue,
            _ => return Err(fault(&"misplaced text or an unknown entity")),
        };
        match open.len() {
            0 => root = Some(closed),
            depth if depth >= levels => {}
            _ if kept == MAX_KEPT => {
                let cause = format!("more elements than the limit of {MAX_KEPT}");
                return Err(fault(&cause));
            }
            depth => {
                admit(&open, &closed)?;
                kept += 1;
                open[depth - 1].children.push(closed);
            }
        }
    }
}

fn unreadable(cause: &dyn Display, at: usize) -> Refusal {
    Refusal::malformed_batch(format!("the XML cannot be read: {cause} at byte {at}"))
}

/// Whether `event`, which is no tag, is well-formed `inside` the root or outside it.
fn is_filler(event: &Event<'_>, raw: &str, inside: bool) -> bool {
    match event {
        Event::Comment(_) => true,
        Event::PI(pi) => is_name(pi.target()) && !pi.target().eq_ignore_ascii_case("xml"),
        Event::Text(_) => raw.trim_ascii().is_empty() || (inside && !raw.contains("]]>")),
        Event::CData(_) => inside,
        Event::GeneralRef(_) => inside && is_escaped_text(raw),
        _ => false,
    }
}

/// The element that `tag`, written as `raw`, starts within `open`.
fn start_tag<'a>(
    raw: &'a str,
    tag: &BytesStart<'_>,
    open: &[Element<'a>],
) -> Result<Element<'a>, &'static str> {
    let inside = raw.get(1..1 + tag.len()).ok_or(BAD_TAG)?;
    let (name, attributes) = inside.split_at_checked(tag.name().0.len()).ok_or(BAD_TAG)?;
    let mut element = Element {
        name,
        attributes,
        ..Element::default()
    };
    let names = read_attributes(&mut element)?;
    let resolve = |name: &'a str| match name.split_once(':') {
        None if is_name(name) => Ok(("", name)),
        Some(("xml", local)) if is_name(local) => Ok((XML_NAMESPACE, local)),
        Some((prefix, local)) if is_name(prefix) && is_name(local) => {
            let mut outward = [&element].into_iter().chain(open.iter().rev());
            let namespace = outward.find_map(|element| element.declared.get(prefix));
            Ok((*namespace.ok_or("an undeclared prefix")?, local))
        }
        _ => Err(BAD_TAG),
    };
    resolve(name)?;
    let mut seen = HashSet::new();
    for name in names {
        if !seen.insert(resolve(name)?) {
            return Err(BAD_TAG);
        }
    }
    Ok(element)
}

/// Notes the namespaces that `element` declares, and returns the names of its other attributes.
fn read_attributes<'a>(element: &mut Element<'a>) -> Result<Vec<&'a str>, &'static str> {
    let (attributes, mut names) = (element.attributes, Vec::new());
    for (count, attribute) in Attributes::new(attributes, 0).enumerate() {
        let attribute = attribute.map_err(|_| BAD_TAG)?;
        let (key, Cow::Borrowed(value)) = (attribute.key.0, attribute.value) else {
            return Err(BAD_TAG);
        };
        if count == MAX_ATTRIBUTES {
            return Err("more attributes than the limit of 128");
        }
        let before = &attributes[..key.as_ptr().addr() - attributes.as_ptr().addr()];
        if !before.ends_with([' ', '\t', '\r', '\n']) || !is_escaped_text(value) {
            return Err(BAD_TAG);
        }
        let prefix = match key.split_once(':') {
            Some(("xmlns", "xml")) if value == XML_NAMESPACE => continue,
            Some(("xmlns", prefix)) if value.is_empty() || !is_name(prefix) => return Err(BAD_TAG),
            Some(("xmlns", prefix)) => prefix,
            None if key == "xmlns" => "",
            _ => {
                names.push(key);
                continue;
            }
        };
        if matches!(prefix, "xml" | "xmlns") || matches!(value, XML_NAMESPACE | XMLNS_NAMESPACE) {
            return Err(BAD_TAG);
        }
        if value.len() > MAX_NAMESPACE {
            return Err("a namespace over the limit of 1024 bytes");
        }
        element.declared.insert(prefix, value);
    }
    Ok(names)
}
