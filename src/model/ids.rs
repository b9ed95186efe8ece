//! The ids that clients give their calls.

use std::collections::HashSet;
use std::ops::Range;

/// For each call, the id that the client gave it.
///
/// Ids are short, so they are copied into one buffer. That costs less than counted slices, and a
/// [`CallInfo`](super::CallInfo) that is kept does not keep the envelope's body.
#[derive(Debug, Default)]
pub(crate) struct Ids {
    text: Vec<u8>,
    spans: Vec<Option<Range<usize>>>,
}

impl Ids {
    pub(super) fn reserve(&mut self, calls: usize) {
        self.spans.reserve(calls);
    }

    #[inline]
    pub(super) fn push(&mut self, id: Option<&[u8]>) {
        let start = self.text.len();
        self.spans.push(id.map(|id| {
            self.text.extend_from_slice(id);
            start..self.text.len()
        }));
    }

    /// The number of calls, with an id or without.
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub(crate) fn get(&self, call: usize) -> Option<&[u8]> {
        self.spans[call].clone().map(|span| &self.text[span])
    }

    /// Returns whether every call has an id that no other call has.
    pub(crate) fn are_unique(&self) -> bool {
        let mut seen = HashSet::with_capacity(self.len());
        (0..self.len()).all(|call| self.get(call).is_some_and(|id| seen.insert(id)))
    }

    /// Each id, and its call.
    #[cfg(feature = "json")]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], usize)> {
        (0..self.len()).filter_map(|call| Some((self.get(call)?, call)))
    }
}
