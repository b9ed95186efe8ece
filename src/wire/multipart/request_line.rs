//! The first line of a request, as clients and people write it.

use http::Method;

use crate::wire::head::{HeadError, trim};
use crate::wire::strip_prefix_ignore_case;

/// Returns the method and the target. The target may contain spaces, and the version may be
/// missing.
#[inline]
pub(super) fn parse(line: &[u8]) -> Result<(Method, &[u8]), HeadError> {
    match line.strip_suffix(b" HTTP/1.1") {
        // These are the most common lines. Matching them first saves 2% of a small call.
        Some([b'G', b'E', b'T', b' ', target @ ..]) if is_bare(target) => Ok((Method::GET, target)),
        Some([b'P', b'O', b'S', b'T', b' ', target @ ..]) if is_bare(target) => {
            Ok((Method::POST, target))
        }
        _ => parse_any(line),
    }
}

/// Returns whether `target` is not empty and has no whitespace at either end.
#[inline]
fn is_bare(target: &[u8]) -> bool {
    [target.first(), target.last()]
        .into_iter()
        .all(|end| end.is_some_and(u8::is_ascii_graphic))
}

fn parse_any(line: &[u8]) -> Result<(Method, &[u8]), HeadError> {
    let bad = || {
        let problem = if line.contains(&b'\r') {
            "has a CR with no LF: lines must end in CRLF or LF"
        } else if lacks_url(line) {
            "is not a request line like `GET /path HTTP/1.1`: its URL is missing"
        } else if has_misspelled_version(line)
            && split_method(line).is_some_and(|(method, _)| is_common(&method))
        {
            "is not a request line like `GET /path HTTP/1.1`: its version is mistyped"
        } else {
            "is not a request line like `GET /path HTTP/1.1`"
        };
        HeadError::syntax(line, problem)
    };
    let (method, rest) = split_method(line).ok_or_else(bad)?;
    let target = match strip_version(rest) {
        Some(target) => target,
        // Without a version, only the method distinguishes a request line from other text.
        None if is_common(&method) && !has_misspelled_version(rest) => rest,
        None => return Err(bad()),
    };
    match trim(target) {
        [] => Err(bad()),
        target => Ok((method, target)),
    }
}

/// Returns whether `line` has a method, perhaps a version, and nothing else.
fn lacks_url(line: &[u8]) -> bool {
    let line = strip_version(line).unwrap_or(line);
    Method::from_bytes(&trim(line).to_ascii_uppercase()).is_ok_and(|method| is_common(&method))
}

/// Returns whether `line` ends in a version such as `HTTP/1.1`.
pub(super) fn has_version(line: &[u8]) -> bool {
    strip_version(line).is_some()
}

/// Returns whether `text` starts with a method and a target.
pub(super) fn starts_like_one(text: &[u8]) -> bool {
    let start = &text[..text.len().min(16)];
    split_method(start).is_some_and(|(method, _)| is_common(&method))
}

#[inline]
fn split_method(line: &[u8]) -> Option<(Method, &[u8])> {
    let (method, rest) = line.split_at(line.iter().position(is_blank)?);
    let method = match method {
        b"GET" => Method::GET,
        b"POST" => Method::POST,
        other => Method::from_bytes(&other.to_ascii_uppercase()).ok()?,
    };
    Some((method, rest))
}

#[inline]
fn strip_version(rest: &[u8]) -> Option<&[u8]> {
    let (target, word) = rest.split_at(rest.iter().rposition(is_blank)?);
    let number = strip_prefix_ignore_case(&word[1..], "HTTP/")?;
    matches!(number, b"1.0" | b"1.1" | b"2" | b"2.0" | b"3" | b"3.0").then_some(target)
}

/// Returns whether the text after the method has something like a version, which must not end up in
/// the URL.
fn has_misspelled_version(rest: &[u8]) -> bool {
    let is_number = |text: &[u8]| {
        let is_digit_or_dot = |byte: &u8| byte.is_ascii_digit() || *byte == b'.';
        !text.is_empty() && text.iter().all(is_digit_or_dot)
    };
    let is_version = |word: &[u8]| {
        let (name, after) =
            word.split_at(word.iter().take_while(|b| b.is_ascii_alphabetic()).count());
        // A query may contain a URL after a space.
        let is_http = name.eq_ignore_ascii_case(b"http") && !after.starts_with(b"://");
        is_http || (name.len() > 2 && after.strip_prefix(b"/").is_some_and(is_number))
    };
    let mut later_words = trim(rest).split(is_blank).skip(1);
    let is_glued = [b"HTTP/1.0", b"HTTP/1.1", b"HTTP:1.0", b"HTTP:1.1"]
        .iter()
        .any(|&version| rest.ends_with(version));
    later_words.any(is_version) || is_glued || rest.contains(&b'\r')
}

fn is_common(method: &Method) -> bool {
    matches!(
        method.as_str(),
        "GET" | "POST" | "PUT" | "PATCH" | "DELETE" | "HEAD" | "OPTIONS" | "MERGE"
    )
}

#[inline]
fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_may_contain_spaces() {
        let (method, target) = parse(b"GET /a?b eq 1 HTTP/1.1").unwrap();

        assert_eq!((method, target), (Method::GET, &b"/a?b eq 1"[..]));
    }

    #[test]
    fn only_a_common_method_may_leave_out_the_version() {
        assert_eq!(parse(b"delete /a").unwrap().0, Method::DELETE);
        assert!(parse(b"PURGE /a HTTP/1.1").is_ok());
        assert!(parse(b"Dear /a").is_err());
    }

    #[test]
    fn a_mistyped_version_does_not_become_part_of_the_target() {
        assert!(parse(b"GET /a HTTPS/1.1").is_err());
    }
}
