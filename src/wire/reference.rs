//! A quick test for `{result=name:$.path}`, on which the server and the gathering client must agree.

use memchr::memmem;

/// Returns `false` only if nothing in `text` can be read as a reference.
pub(crate) fn may_hold_reference(text: &[u8]) -> bool {
    // The brace may be percent-encoded, or be a JSON escape.
    memmem::find_iter(text, b"result").any(|at| matches!(text[..at], [.., b'{' | b'b' | b'B']))
}
