//! Bytes in memory, in one piece or several.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};

/// A body that is wholly in memory: a call's, as the checks see it.
///
/// It may be in several pieces, so that an upload is shared by the calls that name it.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// Empty only if the whole payload is.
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
    /// The length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.first.len() + self.rest.as_ref().map_or(0, |rest| rest.len)
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    /// The bytes in one piece. This copies only if there are several.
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

    /// Makes it take no more memory than its length, as it is going to be kept.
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

/// How much is expanded at once. It is a multiple of 3, so that runs of base64 can be joined.
#[cfg(feature = "json")]
const RUN: usize = 48 * 1024;

#[cfg(feature = "json")]
#[derive(Clone, Debug)]
pub(crate) struct Deferred {
    pub(crate) source: Bytes,
    /// Expands any run of the source.
    pub(crate) expand: fn(&[u8]) -> Bytes,
    /// The length of all that is still to come.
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
