//! The JSON format of Facebook and lemric.

mod attach;
mod codec;
mod decode;
mod encode;
mod fields;
mod links;
mod references;
mod repair;
mod sniff;
mod token;

pub use codec::Json;
#[cfg(feature = "amazon")]
pub(super) use encode::Encoder;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rules {
    /// A JSON response is written as a value, and not as a string.
    pub(super) inline_json: bool,
    /// A response's headers are an object, and not an array.
    pub(super) header_object: bool,
    /// A response's headers are left out unless the batch asks for them.
    pub(super) headers_on_request: bool,
    /// A call's string body that has no type is JSON if it reads as such, and not a form.
    pub(super) detects_json: bool,
    /// The envelope may be typed `text/json`, or not at all.
    pub(super) loose_media_type: bool,
    /// `{result=...}` is text.
    pub(super) no_references: bool,
}

impl Rules {
    pub(super) const LEMRIC: Self = Self {
        inline_json: true,
        header_object: true,
        headers_on_request: true,
        detects_json: true,
        loose_media_type: true,
        no_references: false,
    };
}
