//! Detects typos in a multipart body that would otherwise lose a part silently.
//!
//! By MIME's rules, a misspelled delimiter is just text. It is only treated as a typo if a part
//! follows it.

use memchr::memmem::Finder;
use memchr::{memchr, memchr_iter};

use super::request_line;
use crate::wire::head::header_name;
use crate::wire::media::MediaType;
use crate::wire::strip_prefix_ignore_case;

/// How many bytes after a delimiter are searched for the start of a part.
const NEAR: usize = 256;

/// Returns the offset of the first `delimiter` that starts a part but is not at the start of its
/// line.
pub(super) fn find_misplaced(text: &[u8], delimiter: &Finder<'_>) -> Option<usize> {
    delimiter.find_iter(text).find(|&at| {
        let (before, after) = (&text[..at], &text[at + delimiter.needle().len()..]);
        if before.last().is_none_or(|&byte| byte == b'\n') || !starts_part(after) {
            return false;
        }
        let near = &before[before.len().saturating_sub(NEAR)..];
        let line = near.rsplit(|&byte| byte == b'\n').next().unwrap_or(near);
        // The match may be the end of an id, or of the longer delimiter of a nested body.
        let is_longer = line.starts_with(b"--") && !line.contains(&b'\r');
        !is_longer && strip_prefix_ignore_case(line, "content-id:").is_none()
    })
}

/// Returns whether the text `after` a delimiter ends the line and then starts a part.
pub(super) fn starts_part(after: &[u8]) -> bool {
    let next = after.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    (matches!(next, Some(b'\r' | b'\n')) && part_follows(after)) || starts_typed_part(after)
}

/// Returns whether the first line of `text` starts a part, and differs from `delimiter` only in
/// case, whitespace or line ending.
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
    part_follows(rest) || starts_typed_part(rest)
}

/// If the first line of `text` is `delimiter` but for the number of its leading dashes, returns the
/// text after the boundary.
fn with_wrong_dashes<'a>(text: &'a [u8], delimiter: &[u8]) -> Option<&'a [u8]> {
    let (found, wanted) = (leading_dashes(text), leading_dashes(delimiter));
    let rest = text[found..].strip_prefix(&delimiter[wanted..])?;
    let end = rest.strip_prefix(b"--").unwrap_or(rest);
    let next = end.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    let ends_line = matches!(next, None | Some(b'\r' | b'\n'));
    let is_wrong = found > 0 && found != wanted && wanted < delimiter.len();
    (is_wrong && ends_line).then_some(rest)
}

pub(super) fn leading_dashes(text: &[u8]) -> usize {
    text.iter().take_while(|&&byte| byte == b'-').count()
}

/// Returns whether `text` starts with a delimiter that has the wrong number of dashes, and a call
/// without part headers follows it. Before headers, it may be the delimiter of a nested body, and
/// [`find_part`] tells the two apart.
pub(super) fn hides_bare_call(text: &[u8], delimiter: &[u8]) -> bool {
    with_wrong_dashes(text, delimiter).is_some_and(|rest| {
        let near = rest[..rest.len().min(NEAR)].trim_ascii_start();
        lines(near)
            .next()
            .is_some_and(|(_, line)| is_request_line(line.trim_ascii()))
    })
}

/// Returns a line that would be a delimiter with the right number of dashes, and its offset.
pub(super) fn find_wrong_dashes<'a>(text: &'a [u8], delimiter: &[u8]) -> Option<(usize, &'a [u8])> {
    lines(text)
        .map(|(at, line)| (at, line.trim_ascii_end()))
        .find(|&(at, line)| {
            with_wrong_dashes(&text[at..], delimiter)
                .is_some_and(|rest| line.ends_with(b"--") || part_follows(rest))
        })
}

pub(super) const TYPED_LINE_END: &str =
    r"has `\r\n` sent as four characters, or `\n` as two, where a real line end must be";

/// If `text` starts with a literal `\r\n` or `\n`, returns what follows it.
fn after_typed_line_end(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(br"\r")
        .unwrap_or(text)
        .strip_prefix(br"\n")
}

fn starts_typed_part(text: &[u8]) -> bool {
    after_typed_line_end(text)
        .is_some_and(|rest| strip_prefix_ignore_case(rest, "content-").is_some())
}

/// Returns whether a header line has a literal line ending that is followed by more of a head. In
/// quotes, or before other text as in `C:\new`, those characters are ordinary content.
#[cold]
pub(crate) fn has_typed_line_end(line: &[u8]) -> bool {
    let mut is_quoted = false;
    (0..line.len()).any(|at| {
        is_quoted ^= line[at] == b'"' && !line[..at].ends_with(b"\\");
        !is_quoted
            && after_typed_line_end(&line[at..]).is_some_and(|rest| {
                let ends_here = rest.is_empty() && line[at..].starts_with(br"\r");
                ends_here || after_typed_line_end(rest).is_some() || header_name(rest).is_some()
            })
    })
}

/// Iterates over the lines of `text`, without their line feeds, and their offsets.
fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut next = 0;
    memchr_iter(b'\n', text)
        .chain([text.len()])
        .map(move |end| {
            let start = std::mem::replace(&mut next, end + 1);
            (start, &text[start..end])
        })
}

/// Returns the offset of a whole part within `text`: headers, a blank line and a request line. A
/// part whose request line starts before `declared` is quoted content, and is ignored.
#[inline]
pub(super) fn find_part(text: &[u8], declared: usize) -> Option<usize> {
    // Most bodies have a correct length, or are a single line.
    let rest = text.get(declared..)?.trim_ascii();
    if memchr(b'\n', rest).is_none() && !is_request_line(rest) {
        return None;
    }
    // `head` is the offset of the part headers before this line, if there are any. `has_ended` says
    // whether a blank line has followed them.
    let (mut head, mut has_ended) = (None, false);
    for (at, line) in lines(text).map(|(at, line)| (at, line.trim_ascii())) {
        if line.is_empty() {
            has_ended = true;
            continue;
        }
        if has_ended && head.is_some() && at >= declared && is_request_line(line) {
            return head;
        }
        let name = header_name(line);
        if std::mem::take(&mut has_ended) || name.is_none() {
            head = None;
        }
        if name.is_some_and(|name| name.eq_ignore_ascii_case(b"content-id")) || is_http_type(line) {
            head.get_or_insert(at);
        }
    }
    None
}

fn content_type(line: &[u8]) -> Option<MediaType<'_>> {
    strip_prefix_ignore_case(line.trim_ascii(), "content-type:").map(MediaType::new)
}

fn is_http_type(line: &[u8]) -> bool {
    content_type(line).is_some_and(|media| media.is("application/http"))
}

/// Returns the delimiter of an outer body and its offset, if `preamble` starts an outer part that
/// declares `boundary`.
pub(super) fn find_outer<'a>(preamble: &'a [u8], boundary: &[u8]) -> Option<(usize, &'a [u8])> {
    let (at, outer) = lines(preamble).find(|(_, line)| line.starts_with(b"--"))?;
    let names_boundary = |(_, line)| {
        let own = content_type(line).and_then(|media| media.parameter("boundary"));
        own.is_some_and(|own| *own == *boundary)
    };
    let is_nested = lines(&preamble[at..]).any(names_boundary);
    is_nested.then_some((at, outer.trim_ascii()))
}

/// Returns a line that would be a delimiter if a word processor had not joined its dashes, and its
/// offset.
pub(super) fn find_long_dash<'a>(text: &'a [u8], boundary: &[u8]) -> Option<(usize, &'a [u8])> {
    let mut lines = lines(text).map(|(at, line)| (at, line.trim_ascii()));
    lines.find(|(_, line)| match line {
        // The dashes from U+2010 to U+2015, in UTF-8 and in windows-1252.
        [0xE2, 0x80, 0x90..=0x95, rest @ ..] | [0x96 | 0x97, rest @ ..] => {
            rest.starts_with(boundary)
        }
        _ => false,
    })
}

/// Returns the offset of a call in a preamble or an epilogue, where readers would skip it.
pub(super) fn find_call(text: &[u8]) -> Option<usize> {
    let is_call =
        |line: &[u8]| is_http_type(line) || (line.ends_with(b" HTTP/1.1") && is_request_line(line));
    let found = lines(text).find(|(_, line)| is_call(line.trim_ascii()));
    found.map(|(at, _)| at)
}

/// Returns whether `text` starts with a part's headers, or with the request of a part that has
/// none.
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

pub(super) const SPLIT_URL: &str = "continues the request line, but the URL must be on one line";

/// Returns the line of `rest` on which the URL of the request line `start` goes on, if it does.
/// `rest` is all that follows that line.
#[cold]
pub(super) fn find_split_url<'a>(start: &[u8], rest: &'a [u8]) -> Option<&'a [u8]> {
    if !request_line::starts_like_one(start) {
        return None;
    }
    let mut lines = lines(rest).map(|(_, line)| line.trim_ascii()).peekable();
    let follows_blank_line = lines.peek()?.is_empty();
    let paragraph = lines.skip_while(|line| line.is_empty());
    let mut paragraph = paragraph
        .take_while(|line| !line.is_empty() && header_name(line).is_none())
        .peekable();
    let first = *paragraph.peek()?;
    let is_query = matches!(first[0], b'?' | b'&');
    let has_version = request_line::has_version(start);
    let ends_in_version = !has_version && paragraph.any(request_line::has_version);
    if !follows_blank_line {
        return (is_query || ends_in_version).then_some(first);
    }
    // After a blank line, the text may be a body, so more evidence is needed.
    let takes_no_body = ["GET ", "HEAD ", "DELETE "]
        .iter()
        .any(|method| strip_prefix_ignore_case(start, method).is_some());
    let is_url = (ends_in_version && b"?&/$(".contains(&first[0]))
        || (is_query && takes_no_body && !has_version);
    is_url.then_some(first)
}

/// Returns whether `body` starts with one of the headers that calls commonly have.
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

/// Returns whether `line` is a request line. This is stricter than the parser, because prose may
/// start with "Get" or "Put".
fn is_request_line(line: &[u8]) -> bool {
    let is_marked = line.contains(&b'/') || line.get(1).is_some_and(u8::is_ascii_uppercase);
    is_marked && request_line::starts_like_one(line)
}
