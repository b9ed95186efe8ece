//! Bodies that are completely in memory.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};

/// The body of a call, as [`check_call`](crate::BatchLayer::check_call) sees it. It is completely
/// in memory.
///
/// It may consist of several pieces, so that the calls which name the same upload can share it.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// The first piece. It is empty only if the whole payload is.
    first: Bytes,
    rest: Option<Box<Rest>>,
}

#[derive(Clone, Debug, Default)]
struct Rest {
    pieces: VecDeque<Piece>,
    len: usize,
}

#[derive(Clone, Debug)]
enum Piece {
    Ready(Bytes),
    #[cfg(feature = "json")]
    Deferred(Deferred),
}

impl Rest {
    fn pop(&mut self) -> Option<Bytes> {
        let next = self.next_piece()?;
        self.len -= next.len();
        Some(next)
    }

    fn next_piece(&mut self) -> Option<Bytes> {
        match self.pieces.pop_front()? {
            Piece::Ready(bytes) => Some(bytes),
            #[cfg(feature = "json")]
            Piece::Deferred(mut deferred) => {
                let run = deferred.next_run();
                if !deferred.source.is_empty() {
                    self.pieces.push_front(Piece::Deferred(deferred));
                }
                Some(run)
            }
        }
    }
}

impl Payload {
    /// Returns the length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.first.len() + self.rest.as_ref().map_or(0, |rest| rest.len)
    }

    /// Returns whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    /// Returns the bytes in one piece. They are copied only if there are several pieces.
    pub fn to_bytes(&self) -> Bytes {
        self.clone().into_bytes()
    }

    #[inline]
    pub(crate) fn as_one_piece(&self) -> Option<&Bytes> {
        self.rest.is_none().then_some(&self.first)
    }

    pub(crate) fn into_bytes(self) -> Bytes {
        if self.len() == self.first.len() {
            return self.first;
        }
        let mut whole = BytesMut::with_capacity(self.len());
        self.into_pieces()
            .for_each(|piece| whole.extend_from_slice(&piece));
        whole.freeze()
    }

    #[inline]
    pub(crate) fn new(bytes: Bytes) -> Self {
        Self {
            first: bytes,
            rest: None,
        }
    }

    pub(crate) fn push(&mut self, piece: Bytes) {
        if self.is_empty() {
            self.first = piece;
        } else if !piece.is_empty() {
            let rest = self.rest.get_or_insert_default();
            rest.len += piece.len();
            rest.pieces.push_back(Piece::Ready(piece));
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Bytes> {
        if self.is_empty() {
            return None;
        }
        let next = self.rest.as_mut().and_then(|rest| rest.pop());
        Some(mem::replace(&mut self.first, next.unwrap_or_default()))
    }

    #[cfg(feature = "json")]
    pub(crate) fn defer(&mut self, mut deferred: Deferred) {
        if self.is_empty() {
            self.first = deferred.next_run();
        }
        if !deferred.source.is_empty() {
            let rest = self.rest.get_or_insert_default();
            rest.len += deferred.len;
            rest.pieces.push_back(Piece::Deferred(deferred));
        }
    }

    /// Frees spare capacity, so that a payload which is kept takes no more memory than its length.
    pub(crate) fn compact(&mut self) {
        for piece in mem::take(self).into_pieces() {
            self.push(compact(piece));
        }
    }

    pub(crate) fn into_pieces(mut self) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || self.pop())
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.pop().map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.len() as u64)
    }
}

/// Shared bytes are copied up to this size. Longer ones probably belong to a cache.
const COPIED: usize = 64 * 1024;

/// Returns the same bytes, without the spare capacity or the larger buffer that they may be part
/// of.
pub(crate) fn compact(bytes: Bytes) -> Bytes {
    if !bytes.is_unique() {
        return match bytes.len() {
            ..=COPIED => Bytes::copy_from_slice(&bytes),
            _ => bytes,
        };
    }
    // Only a `Vec` reveals the capacity. The conversion copies nothing if the bytes start the
    // buffer.
    let buffer = Vec::from(bytes);
    if buffer.capacity() - buffer.len() > buffer.len() / 16 {
        Bytes::copy_from_slice(&buffer)
    } else {
        buffer.into()
    }
}

/// How many bytes are encoded at once. It is a multiple of 3, so that runs of base64 can be joined.
#[cfg(feature = "json")]
const RUN: usize = 48 * 1024;

/// Bytes that are escaped or encoded only when they are sent, because that can make them several
/// times as long.
#[cfg(feature = "json")]
#[derive(Clone, Debug)]
pub(crate) struct Deferred {
    pub(crate) source: Bytes,
    /// Escapes or encodes any run of the source.
    pub(crate) expand: fn(&[u8]) -> Bytes,
    /// The encoded length of what is left of the source.
    pub(crate) len: usize,
}

#[cfg(feature = "json")]
impl Deferred {
    pub(super) fn next_run(&mut self) -> Bytes {
        let run = self.source.split_to(self.source.len().min(RUN));
        let expanded = (self.expand)(&run);
        self.len -= expanded.len();
        expanded
    }
}
