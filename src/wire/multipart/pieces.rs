//! Cuts a multipart body that is still arriving into pieces that can be parsed by themselves.

use bytes::Bytes;
use memchr::memmem::Finder;

/// How much whitespace after a delimiter is waited for.
const MAX_PADDING: usize = 256;

/// Collects a multipart body, and hands out its complete parts as multipart bodies of their own.
pub(crate) struct Pieces {
    /// Finds a line feed that is followed by the delimiter.
    finder: Finder<'static>,
    /// What has not been handed out. After the first piece, it starts with a delimiter.
    buffer: Vec<u8>,
    /// No delimiter line starts before this offset, except the buffer's first.
    scanned: usize,
    is_closed: bool,
}

impl Pieces {
    pub(crate) fn new(boundary: &[u8]) -> Self {
        Self {
            finder: Finder::new(&[b"\n--", boundary].concat()).into_owned(),
            buffer: Vec::new(),
            scanned: 0,
            is_closed: false,
        }
    }

    /// Adds `data`. If that completes parts, they are returned with a closing delimiter.
    pub(crate) fn push(&mut self, data: &[u8]) -> Option<Bytes> {
        self.buffer.extend_from_slice(data);
        let line_feed = self.find_last_delimiter()?;
        let rest = self.buffer[line_feed + 1..].to_vec();
        let mut piece = std::mem::replace(&mut self.buffer, rest);
        self.scanned = 0;
        piece.truncate(line_feed + self.finder.needle().len());
        piece.extend_from_slice(b"--");
        Some(piece.into())
    }

    /// Returns the last piece, which lacks its closing delimiter if the body was cut off.
    pub(crate) fn finish(self) -> Bytes {
        self.buffer.into()
    }

    /// Returns the offset of the line feed before the last delimiter whose line is complete.
    fn find_last_delimiter(&mut self) -> Option<usize> {
        let (needle_len, mut last) = (self.finder.needle().len(), None);
        while !self.is_closed {
            let Some(found) = self.finder.find(&self.buffer[self.scanned..]) else {
                self.scanned = self
                    .scanned
                    .max(self.buffer.len().saturating_sub(needle_len));
                break;
            };
            self.scanned += found;
            let after = &self.buffer[self.scanned + needle_len..];
            let near = &after[..after.len().min(MAX_PADDING)];
            match memchr::memchr(b'\n', near) {
                None if near.len() < MAX_PADDING => break,
                None => {}
                Some(end) => {
                    let closing = near[..end].strip_prefix(b"--");
                    let padding = closing.unwrap_or(&near[..end]);
                    if padding
                        .iter()
                        .all(|byte| matches!(byte, b' ' | b'\t' | b'\r'))
                    {
                        self.is_closed = closing.is_some();
                        last = Some(self.scanned);
                    }
                }
            }
            self.scanned += 1;
        }
        last
    }
}
