//! Typing slips in a multipart body that would lose a part without a word.
//!
//! By MIME's rules, a delimiter that is written wrongly is just text. It is taken for a slip only
//! where a part follows it.

use memchr::memmem::Finder;

use super::request_line;
use crate::wire::head::header_name;
use crate::wire::strip_prefix_ignore_case;

/// How far after a delimiter its part must show.
const NEAR: usize = 256;

/// Where the first `delimiter` stands that starts a part but not its line.
pub(super) fn find_misplaced(text: &[u8], delimiter: &Finder<'_>) -> Option<usize> {
    delimiter.find_iter(text).find(|&at| {
        let (before, after) = (&text[..at], &text[at + delimiter.needle().len()..]);
        if before.last().is_none_or(|&byte| byte == b'\n') || !starts_part(after) {
            return false;
        }
        let near = &before[before.len().saturating_sub(NEAR)..];
        let line = near.rsplit(|&byte| byte == b'\n').next().unwrap_or(near);
        // It may end an id, or the longer delimiter of a body in this one.
        let is_longer = line.starts_with(b"--") && !line.contains(&b'\r');
        !is_longer && strip_prefix_ignore_case(line, "content-id:").is_none()
    })
}

/// Whether what is `after` a delimiter ends its line, and is followed by a part.
pub(super) fn starts_part(after: &[u8]) -> bool {
    let next = after.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    matches!(next, Some(b'\r' | b'\n')) && part_follows(after)
}

/// Whether the line at the start of `text` is `delimiter` but for its case, its blanks or its line
/// end, and starts a part.
pub(super) fn is_misspelled(text: &[u8], delimiter: &[u8]) -> bool {
    let mut rest = text;
    for wanted in delimiter.iter().filter(|&&byte| byte != b' ') {
        while let [b' ' | b'\t', after @ ..] = rest {
            rest = after;
        }
        match rest {
            [byte, after @ ..] if byte.eq_ignore_ascii_case(wanted) => rest = after,
            _ => return false,
        }
    }
    part_follows(rest)
}

/// Where a call stands in a preamble or an epilogue, which readers skip.
pub(super) fn find_call(text: &[u8]) -> Option<usize> {
    let mut start = 0;
    for line in text.split(|&byte| byte == b'\n') {
        let line_start = start;
        start += line.len() + 1;
        let value = strip_prefix_ignore_case(line.trim_ascii(), "content-type:");
        let is_call = match value {
            Some(value) => {
                strip_prefix_ignore_case(value.trim_ascii(), "application/http").is_some()
            }
            None => line.trim_ascii().ends_with(b" HTTP/1.1") && is_request_line(line.trim_ascii()),
        };
        if is_call {
            return Some(line_start);
        }
    }
    None
}

/// Whether a part's headers, or the request of a part that has none, come next.
pub(super) fn part_follows(text: &[u8]) -> bool {
    let near = &text[..text.len().min(NEAR)];
    let lines = near
        .split(|byte| matches!(byte, b'\r' | b'\n'))
        .map(<[u8]>::trim_ascii);
    for line in lines.filter(|line| !line.is_empty()).take(3) {
        match header_name(line) {
            Some(name) if strip_prefix_ignore_case(name, "content-").is_some() => return true,
            Some(_) => {}
            None => return is_request_line(line),
        }
    }
    false
}

/// Whether `body` starts with one of the headers that calls commonly have.
pub(super) fn starts_with_header(body: &[u8]) -> bool {
    const STARTS: [&str; 8] = [
        "accept",
        "authorization",
        "content-",
        "cookie",
        "if-",
        "odata-",
        "prefer",
        "x-",
    ];
    header_name(body).is_some_and(|name| {
        STARTS
            .iter()
            .any(|start| strip_prefix_ignore_case(name, start).is_some())
    })
}

/// Stricter than the parser, as prose may start with "Get" or "Put".
fn is_request_line(line: &[u8]) -> bool {
    let is_marked = line.contains(&b'/') || line.get(1).is_some_and(u8::is_ascii_uppercase);
    is_marked && request_line::starts_like_one(line)
}
