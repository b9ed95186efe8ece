//! The chunked transfer coding, in which a client may send a call's body.

use bytes::Bytes;

use super::head::HeadError;
use super::{list, split_once};

/// Returns whether a `Transfer-Encoding` value has `chunked`. Any other coding is an error.
pub(crate) fn is_chunked(codings: &[u8]) -> Result<bool, HeadError> {
    list(codings).try_fold(false, |chunked, coding| {
        if coding.eq_ignore_ascii_case(b"identity") {
            Ok(chunked)
        } else if coding.eq_ignore_ascii_case(b"chunked") {
            Ok(true)
        } else {
            Err(HeadError::syntax(
                coding,
                "is not a supported Transfer-Encoding",
            ))
        }
    })
}

/// Returns whether `body` is really in chunks. Some clients set the header and send a plain body.
pub(crate) fn starts_with_chunk(body: &[u8]) -> bool {
    chunk_size(body).is_some()
}

/// Returns the size on a chunk's first line, and what follows that line.
fn chunk_size(input: &[u8]) -> Option<(usize, &[u8])> {
    let (line, rest) = split_once(input, b'\n').unwrap_or((input, b""));
    let digits = split_once(line, b';').map_or(line, |(digits, _)| digits);
    let digits = std::str::from_utf8(digits.trim_ascii()).ok()?;
    Some((usize::from_str_radix(digits, 16).ok()?, rest))
}

#[cold]
pub(crate) fn dechunk(mut input: &[u8]) -> Result<Bytes, HeadError> {
    let mut body = Vec::new();
    loop {
        let broken = move || HeadError::syntax(input, "is not a whole chunk of a chunked body");
        let (size, rest) = chunk_size(input).ok_or_else(broken)?;
        if size == 0 {
            return Ok(body.into());
        }
        let (chunk, rest) = rest.split_at_checked(size).ok_or_else(broken)?;
        body.extend_from_slice(chunk);
        input = match rest {
            [b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..] => rest,
            _ => return Err(broken()),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_joined_without_their_extensions() {
        let body = dechunk(b"3;name=value\r\ntea\r\n3\r\npot\r\n0\r\n\r\n");

        assert_eq!(body.unwrap(), "teapot");
    }

    #[test]
    fn a_chunk_that_is_cut_off_is_an_error() {
        assert!(dechunk(b"9\r\ntea").is_err());
    }
}
