//! Bytes that are escaped or encoded only as they are sent, as that can make them several times as
//! long.

use bytes::Bytes;

/// How much is expanded at once. It is a multiple of 3, so that runs of base64 can be joined.
const RUN: usize = 48 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct Deferred {
    pub(crate) source: Bytes,
    /// Expands any run of the source.
    pub(crate) expand: fn(&[u8]) -> Bytes,
    /// The length of all that is still to come.
    pub(crate) len: usize,
}

impl Deferred {
    pub(super) fn next_run(&mut self) -> Bytes {
        let run = self.source.split_to(self.source.len().min(RUN));
        let expanded = (self.expand)(&run);
        self.len -= expanded.len();
        expanded
    }
}
