//! Builds the bytes of a message.

use std::mem;

use bytes::{Bytes, BytesMut};

use crate::body::Payload;

/// Buffers stay below the size at which allocators map fresh pages for each one.
const BUFFER: usize = 64 * 1024;

/// From this size on, it is cheaper to send a piece as its own frame than to copy it.
pub(crate) const SHARED: usize = 8 * 1024;

/// Builds a [`Payload`]. Small writes are collected in a buffer, and large pieces are added without
/// copying.
#[derive(Debug, Default)]
pub(crate) struct Writer {
    sealed: Payload,
    open: BytesMut,
    next_capacity: usize,
}

impl Writer {
    /// Creates a writer whose first buffer suits about `size` bytes of output.
    pub(crate) fn expecting(size: usize) -> Self {
        Self {
            next_capacity: size.min(BUFFER),
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.sealed.len() + self.open.len()
    }

    #[inline]
    pub(crate) fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.reserve(bytes.len());
        self.open.extend_from_slice(bytes);
        self
    }

    /// Writes `bytes`, and returns the copy so that it can be changed in place.
    #[inline]
    pub(crate) fn put_mut(&mut self, bytes: &[u8]) -> &mut [u8] {
        self.put(bytes);
        let start = self.open.len() - bytes.len();
        &mut self.open[start..]
    }

    #[inline]
    pub(crate) fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number))
    }

    #[inline]
    pub(crate) fn piece(&mut self, piece: &Bytes) -> &mut Self {
        if piece.len() < SHARED {
            self.put(piece)
        } else {
            self.share(piece.clone())
        }
    }

    /// Adds `piece` without copying it, whatever its size.
    pub(crate) fn share(&mut self, piece: Bytes) -> &mut Self {
        self.seal();
        self.sealed.push(piece);
        self
    }

    #[inline]
    pub(crate) fn payload(&mut self, payload: &Payload) -> &mut Self {
        match payload.as_one_piece() {
            Some(piece) => self.piece(piece),
            None => self.pieces(payload.clone()),
        }
    }

    fn pieces(&mut self, mut payload: Payload) -> &mut Self {
        while let Some(piece) = payload.pop() {
            self.piece(&piece);
        }
        self
    }

    /// Writes the escaped form of `source`, which is `len` bytes long. If the source is long or
    /// grows a lot, escaping is deferred until it is sent.
    #[cfg(feature = "json")]
    pub(super) fn escaped<E: Escape>(&mut self, source: &Bytes, len: usize) -> &mut Self {
        if len == source.len() {
            return self.piece(source);
        }
        if source.len() < BUFFER && len < 64 + source.len() + source.len() / 2 {
            E::put(self, source);
            return self;
        }
        let expand = |run: &[u8]| {
            let mut out = Self::expecting(BUFFER);
            E::put(&mut out, run);
            out.take().into_bytes()
        };
        self.seal();
        // A short source is copied, because it may be a slice that keeps a large buffer alive.
        let source = match source.len() {
            ..SHARED => Bytes::copy_from_slice(source),
            _ => source.clone(),
        };
        self.sealed.defer(crate::body::Deferred {
            source,
            expand,
            len,
        });
        self
    }

    /// Takes everything that was written. The writer can still be used afterwards.
    pub(crate) fn take(&mut self) -> Payload {
        self.seal();
        mem::take(&mut self.sealed)
    }

    #[inline]
    fn reserve(&mut self, size: usize) {
        if self.open.capacity() - self.open.len() < size {
            self.renew(size);
        }
    }

    /// Starts a new buffer, because growing the old one would copy it.
    #[cold]
    fn renew(&mut self, size: usize) {
        let capacity = self.next_capacity.max(256);
        self.next_capacity = (capacity * 2).min(BUFFER);
        let full = mem::replace(&mut self.open, BytesMut::with_capacity(capacity.max(size)));
        self.sealed.push(full.freeze());
    }

    fn seal(&mut self) {
        if !self.open.is_empty() {
            self.sealed.push(self.open.split().freeze());
        }
    }
}

/// An encoding that can be applied piece by piece, as long as each piece's length is a multiple of
/// 3.
#[cfg(feature = "json")]
pub(super) trait Escape {
    fn put(out: &mut Writer, run: &[u8]);
}

pub(super) const fn hex(byte: u8) -> [u8; 2] {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    [DIGITS[byte as usize >> 4], DIGITS[byte as usize & 15]]
}
