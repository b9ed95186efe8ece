//! The wire formats that an [endpoint](crate::BatchLayer::endpoint) can take.

#[cfg(feature = "amazon")]
mod amazon;
mod codec;
mod http_part;
#[cfg(feature = "json")]
mod json;
#[cfg(feature = "json")]
pub(crate) mod json_answer;
#[cfg(feature = "json")]
pub(crate) mod json_call;
mod multipart;
#[cfg(feature = "odata")]
pub(crate) mod odata;

use std::sync::Arc;

#[cfg(feature = "amazon")]
pub use amazon::{Query, Soap};
#[cfg(feature = "json")]
pub use json::Json;
pub use multipart::Multipart;
#[cfg(feature = "odata")]
pub use odata::{OData, Transactions};

pub(crate) use codec::{Claim, Codec, Encode, Head, Reply, Slot};

/// Any of this module's formats. Each of them converts into it.
#[derive(Clone, Debug)]
pub struct Format(Arc<dyn Codec>);

impl Format {
    fn new(codec: impl Codec + 'static) -> Self {
        Self(Arc::new(codec))
    }

    pub(crate) fn codec(&self) -> &dyn Codec {
        &*self.0
    }
}
