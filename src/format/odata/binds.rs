//! Finds the values in a JSON body that name other entities.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr2, memmem};

use crate::wire::json::string;

/// A string that is the value of `*@odata.bind` or `@odata.id`, or an item of it.
pub(super) struct Bind<'a> {
    /// With its quotes.
    pub(super) span: Range<usize>,
    pub(super) value: Cow<'a, str>,
}

/// The body need not be valid JSON, which is for the service to judge.
pub(super) fn binds(body: &[u8]) -> impl Iterator<Item = Bind<'_>> {
    let may_have_one = memmem::find(body, b"@odata.").is_some();
    let mut at = if may_have_one { 0 } else { body.len() };
    let mut is_bound = false;
    std::iter::from_fn(move || {
        loop {
            let span = next_string(body, at)?;
            // Between a key and its values there is nothing but these.
            let between = &body[at..span.start];
            is_bound &= between.iter().all(|byte| b":[, \t\r\n".contains(byte));
            at = span.end;
            let text = &body[span.clone()];
            if body[at..].trim_ascii_start().starts_with(b":") {
                is_bound = text.ends_with(b"@odata.bind\"") || text == b"\"@odata.id\"";
            } else if is_bound {
                if let Some(value) = std::str::from_utf8(text).ok().and_then(string) {
                    return Some(Bind { span, value });
                }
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
