//! Finds the values in a JSON body that name other entities.

use std::ops::Range;

use memchr::{memchr, memchr2, memmem};

/// A JSON string that holds an entity's URL.
pub(crate) struct Bind {
    /// With its quotes.
    pub(crate) span: Range<usize>,
    /// Whether the member's name has no other use. Version 2's `uri` may be the app's own.
    #[cfg_attr(
        not(feature = "odata"),
        expect(dead_code, reason = "the client needs no such care")
    )]
    pub(crate) is_annotation: bool,
}

/// The values and items of `*@odata.bind` and `@odata.id`, and version 2's `uri`: in `__metadata`,
/// or anywhere if `target` is that of `$links`.
///
/// The body need not be valid JSON, which is for the service to judge.
pub(crate) fn binds<'a>(body: &'a [u8], target: &[u8]) -> impl Iterator<Item = Bind> + use<'a> {
    let has = |text: &[u8], word: &str| memmem::find(text, word.as_bytes()).is_some();
    let is_of_links = has(target, "$links/") || has(target, "%24links/");
    let may_have_one = is_of_links || has(body, "@odata.") || has(body, "__metadata");
    let mut at = if may_have_one { 0 } else { body.len() };
    let (mut is_bound, mut is_annotation, mut in_metadata) = (false, false, false);
    std::iter::from_fn(move || {
        loop {
            let span = next_string(body, at)?;
            // Between a key and its values there is nothing but these.
            let between = &body[at..span.start];
            is_bound &= between.iter().all(|byte| b":[, \t\r\n".contains(byte));
            in_metadata &= !between.contains(&b'}');
            at = span.end;
            let text = &body[span.clone()];
            let after = body[at..].trim_ascii_start().strip_prefix(b":");
            if let Some(value) = after {
                is_annotation = text.ends_with(b"@odata.bind\"") || text == b"\"@odata.id\"";
                is_bound = is_annotation || (text == b"\"uri\"" && (in_metadata || is_of_links));
                in_metadata |=
                    text == b"\"__metadata\"" && value.trim_ascii_start().starts_with(b"{");
            } else if is_bound {
                return Some(Bind {
                    span,
                    is_annotation,
                });
            }
        }
    })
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
