//! Splits and escapes URLs, and resolves their dot segments.

use memchr::memchr2;
use percent_encoding::percent_encode_byte;

use super::split_once;

/// Returns the path and the query of a URL, without its fragment.
pub(crate) fn split_target(target: &[u8]) -> (&[u8], Option<&[u8]>) {
    let Some(end) = memchr2(b'?', b'#', target) else {
        return (target, None);
    };
    let query = target[end..].strip_prefix(b"?");
    let query = query.map(|query| split_once(query, b'#').map_or(query, |(query, _)| query));
    (&target[..end], query)
}

/// Splits a URL into its origin and the rest. The origin is empty unless it is a full URL.
pub(crate) fn split_origin(url: &[u8]) -> (&[u8], &[u8]) {
    let scheme = url
        .iter()
        .take_while(|byte| byte.is_ascii_alphanumeric())
        .count();
    let Some(rest) = url[scheme..].strip_prefix(b"://") else {
        return url.split_at(0);
    };
    let path = memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    url.split_at(url.len() - rest.len() + path)
}

/// Returns the length of `path` up to and including its last slash. A relative URL is appended
/// there.
#[cfg(any(feature = "client", feature = "odata"))]
pub(crate) fn directory_len(path: &[u8]) -> usize {
    memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1)
}

pub(crate) const IN_PATH: u8 = 1;
pub(crate) const IN_QUERY: u8 = 2;
/// Marks a byte that never needs escaping or other handling in a target.
const PLAIN: u8 = 4;

/// For each ASCII byte, the parts of a URI in which `http::Uri` accepts it unescaped.
const ALLOWED: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = b'!';
    while byte <= b'~' {
        table[byte as usize] = match byte {
            b'#' | b'<' | b'>' => 0,
            b'"' => IN_PATH,
            b'`' => IN_QUERY,
            b'.' | b'%' => IN_PATH | IN_QUERY,
            _ => IN_PATH | IN_QUERY | PLAIN,
        };
        byte += 1;
    }
    table
};

/// Returns `true` only if `target` needs no escaping and has no dot segments.
#[inline]
pub(crate) fn is_plain(target: &[u8]) -> bool {
    let flags = target
        .iter()
        .fold(u8::MAX, |all, &byte| all & ALLOWED[usize::from(byte)]);
    flags & PLAIN != 0 || (flags == IN_PATH | IN_QUERY && dot_segments(split_target(target).0) == 0)
}

/// Appends `text`, escaping only what `http::Uri` would reject in that `place`.
pub(crate) fn escape(uri: &mut Vec<u8>, text: &[u8], place: u8) {
    if text
        .iter()
        .all(|&byte| ALLOWED[usize::from(byte)] & place != 0)
    {
        return uri.extend_from_slice(text);
    }
    for chunk in text.utf8_chunks() {
        for byte in chunk.valid().bytes() {
            if !byte.is_ascii() || ALLOWED[usize::from(byte)] & place != 0 {
                uri.push(byte);
            } else {
                uri.extend_from_slice(percent_encode_byte(byte).as_bytes());
            }
        }
        for &byte in chunk.invalid() {
            uri.extend_from_slice(percent_encode_byte(byte).as_bytes());
        }
    }
}

/// Returns 1 for `.` and 2 for `..`. `%2e` counts as a dot, because code that decodes the path will
/// see one.
fn dots(mut segment: &[u8]) -> Option<usize> {
    for count in 1..=2 {
        segment = match segment {
            [b'.', rest @ ..] | [b'%', b'2', b'e' | b'E', rest @ ..] => rest,
            _ => return None,
        };
        if segment.is_empty() {
            return Some(count);
        }
    }
    None
}

/// Returns how many segments of `path` are `.` or `..`.
pub(crate) fn dot_segments(path: &[u8]) -> usize {
    path.split(|&byte| byte == b'/').filter_map(dots).count()
}

pub(crate) fn remove_dot_segments(path: &[u8]) -> Vec<u8> {
    let mut kept = vec![&b""[..]];
    let mut segments = path.split(|&byte| byte == b'/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        match dots(segment) {
            None => kept.push(segment),
            Some(dots) => {
                if dots == 2 && kept.len() > 1 {
                    kept.pop();
                }
                if segments.peek().is_none() {
                    kept.push(b"");
                }
            }
        }
    }
    kept.join(&b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dot_segments_are_resolved_even_if_they_are_escaped() {
        assert_eq!(remove_dot_segments(b"/a/b/%2E%2e/./c"), b"/a/c");
    }

    #[test]
    fn dot_segments_cannot_leave_the_root() {
        assert_eq!(remove_dot_segments(b"/../../a"), b"/a");
    }

    #[test]
    fn a_url_within_a_path_is_not_an_origin() {
        assert_eq!(split_origin(b"http://host/a").0, b"http://host");
        assert_eq!(split_origin(b"/to/http://host/a").0, b"");
    }
}
