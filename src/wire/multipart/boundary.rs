//! Writes the delimiters of a multipart body.

use std::cell::RefCell;

use crate::error::Refusal;
use crate::wire::writer::{Writer, hex};

/// A boundary from the operating system's random source, so that no content can forge a part.
#[derive(Clone, Debug)]
pub(crate) struct Boundary {
    /// A line ending, two dashes and the boundary.
    delimiter: Vec<u8>,
    started: bool,
}

impl Boundary {
    pub(crate) fn random(prefix: &str) -> Result<Self, Refusal> {
        let random = random_bytes().map_err(|error| {
            tracing::error!(%error, "the system's random source failed");
            Refusal::internal("the server could not generate a multipart boundary")
        })?;
        let delimiter = [b"\r\n--", prefix.as_bytes(), random.map(hex).as_flattened()].concat();
        Ok(Self {
            delimiter,
            started: false,
        })
    }

    /// Returns the `Content-Type` of a body of type `essence` with this boundary.
    pub(crate) fn content_type(&self, essence: &str) -> http::HeaderValue {
        let value = [essence.as_bytes(), b"; boundary=", &self.delimiter[4..]].concat();
        http::HeaderValue::try_from(value).expect("a boundary has only letters, digits and `_`")
    }

    /// Ends the previous part, if there is one, and starts the next.
    #[inline]
    pub(crate) fn open_part(&mut self, out: &mut Writer) {
        self.delimit(out).put("\r\n");
    }

    /// Writes the closing delimiter, without a line ending after it.
    pub(crate) fn close(&mut self, out: &mut Writer) {
        self.delimit(out).put("--");
    }

    #[inline]
    fn delimit<'w>(&mut self, out: &'w mut Writer) -> &'w mut Writer {
        let skipped = if self.started { 0 } else { 2 };
        self.started = true;
        out.put(&self.delimiter[skipped..])
    }
}

/// Returns random bytes for one boundary. They are fetched for several boundaries at once, because
/// the system call takes a tenth of a small batch's time.
fn random_bytes() -> Result<[u8; 16], getrandom::Error> {
    thread_local!(static UNUSED: RefCell<Vec<[u8; 16]>> = const { RefCell::new(Vec::new()) });
    if let Some(bytes) = UNUSED.with_borrow_mut(Vec::pop) {
        return Ok(bytes);
    }
    let mut fresh = [[0; 16]; 32];
    getrandom::fill(fresh.as_flattened_mut())?;
    let [first, others @ ..] = fresh;
    UNUSED.with_borrow_mut(|unused| unused.extend(others));
    Ok(first)
}
