//! Finds the values in a request body that name other entities.

use std::borrow::Cow;

use std::ops::Range;

use memchr::{memchr, memchr2, memchr2_iter, memchr3_iter, memmem};

/// A JSON string that holds an entity's URL.
pub(crate) struct Bind {
    /// The position of the string, including its quotes.
    pub(crate) span: Range<usize>,
    /// Whether the member's name is reserved for links. Version 2's `uri` is not, and may be the
    /// app's own field.
    #[cfg_attr(
        not(feature = "odata"),
        expect(dead_code, reason = "the client needs no such care")
    )]
    pub(crate) is_annotation: bool,
}

impl Bind {
    /// Returns the URL, with its JSON escapes decoded. `body` is the one that it was found in.
    pub(crate) fn url<'a>(&self, body: &'a [u8]) -> Cow<'a, [u8]> {
        unquote(&body[self.span.clone()])
    }
}

/// Finds the values and items of `*@odata.bind` and `@odata.id`, also in OData 4.01's spellings
/// `*@bind` and `@id`. It also finds version 2's `uri`, which counts in `__metadata`, or anywhere if
/// `target` is that of `$links`.
///
/// The body does not have to be valid JSON. Validating it is left to the service.
pub(crate) fn binds<'a>(body: &'a [u8], target: &[u8]) -> impl Iterator<Item = Bind> + use<'a> {
    let is_of_links = memchr2_iter(b'$', b'%', target)
        .any(|at| starts_with_any(&target[at..], &["$links/", "%24links/"]));
    // Most bodies have no link. One search for all the words costs much less than one for each.
    let words = ["@odata.", "@bind", "@id\"", "__metadata", "\\u00"];
    let may_have_one = is_of_links
        || memchr3_iter(b'@', b'_', b'\\', body).any(|at| starts_with_any(&body[at..], &words));
    let mut at = if may_have_one { 0 } else { body.len() };
    let (mut is_bound, mut is_annotation, mut in_metadata) = (false, false, false);
    std::iter::from_fn(move || {
        loop {
            let span = next_string(body, at)?;
            // Only these characters can appear between a key and its values.
            let between = &body[at..span.start];
            is_bound &= between.iter().all(|byte| b":[, \t\r\n".contains(byte));
            in_metadata &= !between.contains(&b'}');
            at = span.end;
            let after = body[at..].trim_ascii_start().strip_prefix(b":");
            if let Some(value) = after {
                let key = &*unquote(&body[span]);
                is_annotation = key.ends_with(b"@odata.bind")
                    || key.ends_with(b"@bind")
                    || matches!(key, b"@odata.id" | b"@id");
                is_bound = is_annotation || (key == b"uri" && (in_metadata || is_of_links));
                in_metadata |= key == b"__metadata" && value.trim_ascii_start().starts_with(b"{");
            } else if is_bound {
                return Some(Bind {
                    span,
                    is_annotation,
                });
            }
        }
    })
}

fn starts_with_any(text: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| text.starts_with(word.as_bytes()))
}

/// Finds the text of `uri` elements and the values of `href` and `id` attributes, which is where
/// OData's XML bodies have their links. The body need not be well-formed.
pub(crate) fn xml_links(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let after = move |name: &'static str| {
        memmem::find_iter(body, name).map(move |at| body[at + name.len()..].trim_ascii_start())
    };
    let elements = memchr::memchr_iter(b'<', body).filter_map(|at| {
        let tag_end = at + 1 + memchr2(b'<', b'>', &body[at + 1..])?;
        let name = body[at + 1..tag_end]
            .split(u8::is_ascii_whitespace)
            .next()?;
        let text = body[tag_end + 1..].trim_ascii_start();
        let text = text.strip_prefix(b"<![CDATA[").unwrap_or(text);
        let is_uri = !name.starts_with(b"/") && (name == b"uri" || name.ends_with(b":uri"));
        if !is_uri {
            return None;
        }
        let end = memchr2(b'<', b']', text)?;
        Some(text[..end].trim_ascii())
    });
    let attributes = after("href=").chain(after(" id=")).filter_map(|rest| {
        let (&quote, value) = rest
            .split_first()
            .filter(|(quote, _)| b"\"'".contains(quote))?;
        Some(&value[..memchr(quote, value)?])
    });
    elements.chain(attributes)
}

/// Returns the text of a JSON `string`, which has its quotes.
fn unquote(string: &[u8]) -> Cow<'_, [u8]> {
    #[cfg(feature = "json")]
    if string.contains(&b'\\') {
        let text = std::str::from_utf8(string)
            .ok()
            .and_then(crate::wire::json::string);
        return text.unwrap_or_default().into_owned().into_bytes().into();
    }
    string[1..string.len() - 1].into()
}

fn next_string(body: &[u8], from: usize) -> Option<Range<usize>> {
    let start = from + memchr(b'"', &body[from..])?;
    let mut at = start + 1;
    loop {
        at += memchr2(b'"', b'\\', body.get(at..)?)?;
        if body[at] == b'"' {
            return Some(start..at + 1);
        }
        at += 2;
    }
}
