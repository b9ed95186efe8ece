//! Escapes text for JSON strings. serde_json writes whole strings only. On text that is itself JSON,
//! this is also faster than it and than json-escape-simd.

use crate::wire::writer::{Writer, hex};

/// How many bytes of escapes are gathered before they are written.
const ROOM: usize = 1024;

impl Writer {
    /// Writes `text` as a JSON string.
    #[inline]
    pub(crate) fn json_string(&mut self, text: &str) -> &mut Self {
        self.put("\"").json_escaped(text.as_bytes()).put("\"")
    }

    /// Writes a run of UTF-8 for the inside of a JSON string.
    #[inline]
    pub(crate) fn json_escaped(&mut self, text: &[u8]) -> &mut Self {
        // At six bytes for one, a run's escapes fit the room.
        for run in text.chunks(ROOM / 6 / 32 * 32) {
            if is_plain(run) {
                self.put(run);
            } else {
                self.put_spellings(run);
            }
        }
        self
    }

    /// Text that is itself JSON has a quote every few bytes, and a branch for each would be
    /// mispredicted. So every byte is looked up, and written as eight of which some count.
    fn put_spellings(&mut self, run: &[u8]) {
        let (mut escaped, mut end) = ([0; ROOM + 8], 0);
        for &byte in run {
            let spelling = &SPELLINGS[usize::from(byte)];
            // The remainder changes nothing, and spares a check of the bounds.
            escaped[end % ROOM..][..8].copy_from_slice(spelling);
            end += usize::from(spelling[7]);
        }
        self.put(&escaped[..end]);
    }
}

#[inline]
fn is_plain(text: &[u8]) -> bool {
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    // With no early exit within a run, this test compiles to vector instructions.
    text.chunks(32)
        .all(|run| !run.iter().fold(false, |any, &byte| any | is_special(byte)))
}

/// How each byte is written, with the length of that in the last place.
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
