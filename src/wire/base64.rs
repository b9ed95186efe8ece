//! Base64, for bodies that a text format cannot hold.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use bytes::Bytes;

use super::writer::{Escape, Writer};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Alphabet {
    #[default]
    Standard,
    #[cfg(feature = "odata")]
    UrlSafe,
}

struct Base64<const IS_URL_SAFE: bool>;

impl<const IS_URL_SAFE: bool> Escape for Base64<IS_URL_SAFE> {
    fn put(out: &mut Writer, run: &[u8]) {
        let engine = if IS_URL_SAFE { &URL_SAFE } else { &STANDARD };
        out.put(engine.encode(run));
    }
}

impl Writer {
    pub(crate) fn base64(&mut self, alphabet: Alphabet, bytes: &Bytes) -> &mut Self {
        let len = bytes.len().div_ceil(3) * 4;
        match alphabet {
            Alphabet::Standard => self.escaped::<Base64<false>>(bytes, len),
            #[cfg(feature = "odata")]
            Alphabet::UrlSafe => self.escaped::<Base64<true>>(bytes, len),
        }
    }
}
