//! How a format writes the response to one batch.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{HeaderValue, Response};

use crate::error::BoxError;
use crate::model::{BufferedResponse, Outcome};
use crate::wire::Writer;

/// A response whose body is still to be encoded.
pub(crate) type Reply = Response<Box<dyn Encode>>;

pub(super) fn reply(content_type: HeaderValue, encoder: impl Encode + 'static) -> Reply {
    let mut reply = Reply::new(Box::new(encoder));
    reply.headers_mut().insert(CONTENT_TYPE, content_type);
    reply
}

/// The index and the id of the call that a slot belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot<'a> {
    pub(crate) index: usize,
    pub(crate) id: Option<&'a [u8]>,
}

/// The future that finishes a response. This may take long, so it can yield.
pub(crate) type Finishing<'a> = BoxFuture<'a, ()>;

/// Writes the response to one batch. It gets every slot once, in request order unless it [pairs
/// them by id](Self::pairs_by_id).
pub(crate) trait Encode: Send {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer);

    /// Writes what follows the last slot. An encoder that does not [stream](Self::streams) may
    /// still change the response's `head`.
    fn finish<'a>(&'a mut self, head: &'a mut Parts, out: &'a mut Writer) -> Finishing<'a>;

    /// Tells the encoder that the batch is atomic. A later call can then undo an earlier one, so a
    /// slot that is left out or empty would hide what happened to its call.
    fn show_every_failure(&mut self) {}

    /// Returns the encoder for long bodies that are sent piece by piece, if the format has one.
    fn long_bodies(&mut self) -> Option<&mut dyn EncodeLong> {
        None
    }

    /// Returns whether clients find a slot by its id, so that slots can be sent in any order.
    fn pairs_by_id(&self) -> bool {
        false
    }

    /// Writes the start of the next slot ahead of time, which shows that the last one is complete.
    fn announce_slot(&mut self, _out: &mut Writer) {}

    /// Returns whether slots can be sent before the batch has ended.
    fn streams(&self) -> bool {
        false
    }
}

pub(crate) trait EncodeLong: Send {
    /// Starts the slot of a response whose body is not complete yet, and writes none of that body.
    /// `length` is the length of the whole body, if it is known.
    fn open(
        &mut self,
        slot: Slot<'_>,
        response: &BufferedResponse,
        length: Option<u64>,
        out: &mut Writer,
    ) -> Box<dyn EncodeBody>;
}

/// Writes the body of a slot that is open. An error ends the whole response.
pub(crate) trait EncodeBody: Send {
    fn piece(&mut self, piece: Bytes, out: &mut Writer) -> Result<(), BoxError>;

    fn finish(&mut self, _out: &mut Writer) -> Result<(), BoxError> {
        Ok(())
    }
}
