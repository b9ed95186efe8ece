//! Writes JSON strings. serde_json cannot serve here: it is optional, and writes whole strings only.

use super::writer::{Writer, hex};

impl Writer {
    /// Writes `text` as a JSON string.
    #[inline]
    pub(crate) fn json_string(&mut self, text: &str) -> &mut Self {
        self.put("\"").json_escaped(text.as_bytes()).put("\"")
    }

    /// Writes a run of UTF-8 for the inside of a JSON string.
    pub(crate) fn json_escaped(&mut self, text: &[u8]) -> &mut Self {
        const RUN: usize = 64;
        let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
        for run in text.chunks(RUN) {
            // With no early exit, this test compiles to vector instructions.
            if !run.iter().fold(false, |any, &byte| any | is_special(byte)) {
                self.put(run);
                continue;
            }
            let (mut escaped, mut end) = ([0; RUN * 6], 0);
            let mut put = |bytes: &[u8]| {
                escaped[end..end + bytes.len()].copy_from_slice(bytes);
                end += bytes.len();
            };
            for &byte in run {
                match byte {
                    b'"' | b'\\' => put(&[b'\\', byte]),
                    b' '.. => put(&[byte]),
                    b'\n' => put(b"\\n"),
                    b'\r' => put(b"\\r"),
                    b'\t' => put(b"\\t"),
                    _ => {
                        put(b"\\u00");
                        put(&hex(byte));
                    }
                }
            }
            self.put(&escaped[..end]);
        }
        self
    }
}
