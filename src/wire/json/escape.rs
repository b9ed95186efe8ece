//! Escapes text for JSON strings. serde_json can only write whole strings. On text that is itself
//! JSON, this code is also faster than serde_json and json-escape-simd.

use crate::wire::writer::{Writer, hex};

/// The size of the buffer in which escaped text is collected before it is written.
const ROOM: usize = 1024;

impl Writer {
    /// Writes `text` as a JSON string.
    #[inline]
    pub(crate) fn json_string(&mut self, text: &str) -> &mut Self {
        self.put("\"").json_escaped(text.as_bytes()).put("\"")
    }

    /// Writes a piece of UTF-8 as part of the content of a JSON string.
    #[inline]
    pub(crate) fn json_escaped(&mut self, text: &[u8]) -> &mut Self {
        // A byte grows to at most six, so each escaped piece fits in the buffer.
        for run in text.chunks(ROOM / 6 / 32 * 32) {
            if is_plain(run) {
                self.put(run);
            } else {
                self.put_spellings(run);
            }
        }
        self
    }

    /// Escapes `run` without branching. Text that is itself JSON has a quote every few bytes, so a
    /// branch would often be mispredicted. Instead, each byte is looked up in a table, eight bytes
    /// are copied, and the length advances by those that count.
    fn put_spellings(&mut self, run: &[u8]) {
        let (mut escaped, mut end) = ([0; ROOM + 8], 0);
        for &byte in run {
            let spelling = &SPELLINGS[usize::from(byte)];
            // The remainder does not change the index, but lets the compiler drop a bounds check.
            escaped[end % ROOM..][..8].copy_from_slice(spelling);
            end += usize::from(spelling[7]);
        }
        self.put(&escaped[..end]);
    }
}

#[inline]
fn is_plain(text: &[u8]) -> bool {
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    // Because there is no early exit within a chunk, this compiles to vector instructions.
    text.chunks(32)
        .all(|run| !run.iter().fold(false, |any, &byte| any | is_special(byte)))
}

/// The escaped form of each byte. The last byte of an entry is its length.
const SPELLINGS: [[u8; 8]; 256] = {
    let (mut spellings, mut at) = ([[0; 8]; 256], 0);
    while at < 256 {
        let byte = at as u8;
        let [high, low] = hex(byte);
        spellings[at] = match byte {
            b'"' | b'\\' => [b'\\', byte, 0, 0, 0, 0, 0, 2],
            b'\n' => [b'\\', b'n', 0, 0, 0, 0, 0, 2],
            b'\r' => [b'\\', b'r', 0, 0, 0, 0, 0, 2],
            b'\t' => [b'\\', b't', 0, 0, 0, 0, 0, 2],
            ..b' ' => [b'\\', b'u', b'0', b'0', high, low, 0, 6],
            _ => [byte, 0, 0, 0, 0, 0, 0, 1],
        };
        at += 1;
    }
    spellings
};
