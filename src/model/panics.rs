//! Passes a handler's panic on to the test that has sent its request.

use std::any::Any;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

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
        self.lock().payload = Some(payload);
    }

    /// Resumes the panic that was stored, if there is one.
    pub(crate) fn resume(&self) {
        let payload = self.lock().payload.take();
        if let Some(payload) = payload {
            self.lock().is_resumed = true;
            resume_unwind(payload);
        }
    }

    #[cfg(all(feature = "axum", feature = "client"))]
    pub(crate) fn is_resumed(&self) -> bool {
        self.lock().is_resumed
    }

    fn lock(&self) -> MutexGuard<'_, Caught> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
