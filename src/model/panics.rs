//! Passes a handler's panic on to the test that has sent its request.

use std::any::Any;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};

use crate::runtime::lock;

/// An extension on an envelope that makes the layer resume a call's panic in the envelope's future.
#[derive(Clone, Default)]
pub(crate) struct PanicRelay(Arc<Mutex<Caught>>);

#[derive(Default)]
struct Caught {
    payload: Option<Box<dyn Any + Send>>,
    is_resumed: bool,
}

impl PanicRelay {
    pub(crate) fn store(&self, payload: Box<dyn Any + Send>) {
        lock(&self.0).payload = Some(payload);
    }

    /// Resumes the panic that was stored, if there is one.
    pub(crate) fn resume(&self) {
        let payload = lock(&self.0).payload.take();
        if let Some(payload) = payload {
            lock(&self.0).is_resumed = true;
            resume_unwind(payload);
        }
    }

    #[cfg(all(feature = "axum", feature = "client"))]
    pub(crate) fn is_resumed(&self) -> bool {
        lock(&self.0).is_resumed
    }
}
