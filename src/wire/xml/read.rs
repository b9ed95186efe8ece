//! Parses and validates XML. quick-xml checks nesting, but not names, characters or prefixes. They
//! are checked here, because what is read is copied into other documents.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::Display;

use quick_xml::Reader;
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesStart, Event};

use super::element::Element;
use super::text::{find_forbidden, is_escaped_text, is_name};
use crate::error::{Refusal, curly_quote_hint};
use crate::runtime::YieldCounter;

const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 128;
/// A namespace is written once but compared at each use, so its length has to be limited.
const MAX_NAMESPACE: usize = 1024;
const MAX_KEPT: usize = 200_000;

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";
const BAD_TAG: &str = "a malformed tag";
const TOO_MANY_ATTRIBUTES: &str = "more attributes than the limit of 128";
const NAMESPACE_TOO_LONG: &str = "a namespace over the limit of 1024 bytes";

/// The fixed cost of reading a tag or a text, in the unit of `YieldCounter`.
const EVENT_COST: usize = 64;

/// Validates the whole document, and keeps selected elements of its first `levels` levels.
///
/// `keep` is called at the end of each of those elements except the root, with the element's
/// ancestors. It returns whether to keep the element, or an error to stop the reading.
pub(crate) async fn parse<'a>(
    text: &'a str,
    levels: usize,
    mut keep: impl FnMut(&[Element<'a>], &Element<'a>) -> Result<bool, Refusal>,
) -> Result<Element<'a>, Refusal> {
    let text = text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']);
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_comments = true;
    // While an element is open, its `content` extends to the end of the text.
    let (mut open, mut root, mut kept) = (Vec::<Element<'a>>::new(), None, 0);
    let mut yield_counter = YieldCounter::default();
    loop {
        let start = reader.buffer_position() as usize;
        let error_here = |cause: &dyn Display| unreadable(cause, start);
        let bad_tag = |cause: &'static str| match cause {
            TOO_MANY_ATTRIBUTES | NAMESPACE_TOO_LONG => over_limit(cause, start),
            _ => {
                let tag = text
                    .get(start..)
                    .unwrap_or_default()
                    .split('>')
                    .next()
                    .unwrap_or_default();
                error_here(&format!("{cause}{}", curly_quote_hint(tag.as_bytes())))
            }
        };
        let event = reader.read_event().map_err(|error| error_here(&error))?;
        let end = reader.buffer_position() as usize;
        let raw = text.get(start..end).unwrap_or_default();
        yield_counter.spend(EVENT_COST + raw.len()).await;
        if let Some(at) = find_forbidden(raw) {
            return Err(unreadable(&"a character that XML forbids", start + at));
        }
        let closed = match &event {
            Event::Start(_) | Event::Empty(_) if root.is_some() => {
                return Err(error_here(&"a second root"));
            }
            Event::Start(_) | Event::Empty(_) if open.len() == MAX_DEPTH => {
                return Err(over_limit(
                    format!("nesting over the limit of {MAX_DEPTH} levels"),
                    start,
                ));
            }
            Event::Start(tag) => {
                let mut element = start_tag(raw, tag, &open).map_err(bad_tag)?;
                element.content = &text[end..];
                open.push(element);
                continue;
            }
            Event::Empty(tag) => start_tag(raw, tag, &open).map_err(bad_tag)?,
            Event::End(_) => {
                let mut element = open.pop().ok_or_else(|| error_here(&"a stray end tag"))?;
                element.content = &text[text.len() - element.content.len()..start];
                element
            }
            Event::Eof => return root.ok_or_else(|| error_here(&"the document ends early")),
            Event::DocType(_) => return Err(error_here(&"a DTD, which is not allowed,")),
            Event::Decl(_) if start == 0 => continue,
            _ if is_filler(&event, raw, !open.is_empty()) => {
                let is_markup = matches!(event, Event::Comment(_) | Event::PI(_));
                if let Some(parent) = open.last_mut() {
                    parent.has_text |= !is_markup && !raw.trim_ascii().is_empty();
                }
                continue;
            }
            _ => return Err(error_here(&"misplaced text or an unknown entity")),
        };
        if open.is_empty() {
            root = Some(closed);
            continue;
        }
        let is_kept = open.len() < levels && keep(&open, &closed)?;
        kept += usize::from(is_kept);
        if kept > MAX_KEPT {
            return Err(over_limit(
                format!("more elements than the limit of {MAX_KEPT}"),
                start,
            ));
        }
        if let Some(parent) = open.last_mut() {
            parent.child_count = parent.child_count.saturating_add(1);
            parent.children.extend(is_kept.then_some(closed));
        }
    }
}

fn unreadable(cause: &dyn Display, at: usize) -> Refusal {
    Refusal::unreadable(format!("the XML cannot be read: {cause} at byte {at}"))
}

fn over_limit(cause: impl Display, at: usize) -> Refusal {
    Refusal::malformed_batch(format!("the XML has {cause} at byte {at}"))
}

/// Returns whether `event`, which is not a tag, is allowed `inside` the root or outside it.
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

/// Creates the element that `tag` starts within `open`. `raw` is the tag as it was written.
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

/// Records the namespaces that `element` declares, and returns the names of its other attributes.
fn read_attributes<'a>(element: &mut Element<'a>) -> Result<Vec<&'a str>, &'static str> {
    let (attributes, mut names) = (element.attributes, Vec::new());
    for (count, attribute) in Attributes::new(attributes, 0).enumerate() {
        let attribute = attribute.map_err(|_| BAD_TAG)?;
        let (key, Cow::Borrowed(value)) = (attribute.key.0, attribute.value) else {
            return Err(BAD_TAG);
        };
        if count == MAX_ATTRIBUTES {
            return Err(TOO_MANY_ATTRIBUTES);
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
            return Err(NAMESPACE_TOO_LONG);
        }
        element.declared.insert(prefix, value);
    }
    Ok(names)
}
