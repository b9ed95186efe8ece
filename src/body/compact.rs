//! Frees what an answer's bytes keep alive beside themselves.

use bytes::Bytes;

/// Bytes that have another owner are copied up to this size. Longer ones are likely a cache's.
const COPIED: usize = 64 * 1024;

/// The same bytes, without the spare capacity or the larger buffer that they may be part of.
pub(crate) fn compact(bytes: Bytes) -> Bytes {
    if !bytes.is_unique() {
        return match bytes.len() {
            ..=COPIED => Bytes::copy_from_slice(&bytes),
            _ => bytes,
        };
    }
    // Only this shows the whole buffer. It copies nothing if the bytes are at its start.
    let buffer = Vec::from(bytes);
    if buffer.capacity() - buffer.len() > buffer.len() / 16 {
        Bytes::copy_from_slice(&buffer)
    } else {
        buffer.into()
    }
}
