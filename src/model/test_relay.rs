//! Tells a test that has sent its request through a batch what the slot cannot show.

use std::any::Any;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};

use crate::runtime::lock;

/// An extension on an envelope. It makes the layer resume a call's panic in the envelope's future, and
/// note a call whose request it cannot build.
#[derive(Clone, Default)]
pub(crate) struct TestRelay(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    panic: Option<Box<dyn Any + Send>>,
    has_resumed_panic: bool,
    has_unbuilt_call: bool,
}

impl TestRelay {
    pub(crate) fn store_panic(&self, payload: Box<dyn Any + Send>) {
        lock(&self.0).panic = Some(payload);
    }

    /// Resumes the panic that was stored, if there is one.
    pub(crate) fn resume_panic(&self) {
        let payload = lock(&self.0).panic.take();
        if let Some(payload) = payload {
            lock(&self.0).has_resumed_panic = true;
            resume_unwind(payload);
        }
    }

    #[cfg(all(feature = "axum", feature = "client"))]
    pub(crate) fn has_resumed_panic(&self) -> bool {
        lock(&self.0).has_resumed_panic
    }

    pub(crate) fn note_unbuilt_call(&self) {
        lock(&self.0).has_unbuilt_call = true;
    }

    #[cfg(all(feature = "axum", feature = "client"))]
    pub(crate) fn has_unbuilt_call(&self) -> bool {
        lock(&self.0).has_unbuilt_call
    }
}
