//! Finds `{result=name:$.path}` in a call, written plainly or percent-encoded.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use memchr::memmem;
use percent_encoding::percent_decode;

use crate::model::Draft;
use crate::wire::strip_prefix_ignore_case;

#[derive(Debug)]
pub(in crate::format::json) struct Reference {
    pub(in crate::format::json) span: Range<usize>,
    pub(in crate::format::json) name: Vec<u8>,
    /// What follows the `$`.
    pub(super) path: String,
}

/// Returns the texts of a call in which a reference can appear.
pub(in crate::format::json) fn texts(
    draft: &Draft,
    is_binary: bool,
) -> impl Iterator<Item = Bytes> {
    let headers = draft
        .headers
        .iter()
        .map(|(_, value)| Bytes::copy_from_slice(value.as_bytes()));
    let body = (!is_binary).then(|| draft.body.to_bytes());
    [draft.target.clone()]
        .into_iter()
        .chain(body)
        .chain(headers)
}

/// The cost of reading one candidate, in the unit of `YieldCounter`.
pub(in crate::format::json) const COST: usize = 128;

/// Returns the references in `text`.
pub(super) fn find(text: &[u8]) -> impl Iterator<Item = Reference> {
    candidates(text).flatten()
}

/// Like [`find`], but also yields `None` for text that only starts like a reference. There may be
/// millions of those, and the caller has to yield between them too.
pub(in crate::format::json) fn candidates(text: &[u8]) -> impl Iterator<Item = Option<Reference>> {
    memmem::find_iter(text, b"result").map(move |at| {
        let encoded = at >= 3 && text[at - 3..at].eq_ignore_ascii_case(b"%7B");
        let start = if encoded {
            at - 3
        } else {
            text[..at].strip_suffix(b"{")?.len()
        };
        let after = &text[at + "result".len()..];
        let rest = after
            .strip_prefix(b"=")
            .or_else(|| strip_prefix_ignore_case(after, "%3D"))?;
        // Stopping at the next opening brace too keeps the search linear.
        let (length, closing) = (0..rest.len()).find_map(|at| match rest[at..] {
            [b'}', ..] => Some(Some((at, 1))),
            [b'%', b'7', b'D' | b'd', ..] => Some(Some((at, 3))),
            [b'{', ..] | [b'%', b'7', b'B' | b'b', ..] => Some(None),
            _ => None,
        })??;
        let inside = &rest[..length];
        let inside = if encoded || memmem::find(inside, b":$").is_none() {
            percent_decode(inside).decode_utf8().ok()?
        } else {
            Cow::Borrowed(std::str::from_utf8(inside).ok()?)
        };
        // In an object body, the reference is written with JSON's escapes.
        let unescape = || serde_json::from_str::<String>(&format!("\"{inside}\"")).ok();
        let unescaped = inside.contains('\\').then(unescape).flatten();
        let (name, path) = unescaped.as_deref().unwrap_or(&inside).split_once(":$")?;
        Some(Reference {
            span: start..text.len() - rest.len() + length + closing,
            name: name.into(),
            path: path.into(),
        })
    })
}
