//! Work that has to go on though nobody awaits it, on any executor.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};

/// Runs `work` to its end in a tokio task, or else in a thread of its own.
pub(crate) fn run_apart(work: impl Future<Output = ()> + Send + 'static) {
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work);
        return;
    }
    let spawned = thread::Builder::new().spawn(|| {
        let (mut work, waker) = (pin!(work), Waker::from(Arc::new(Unpark(thread::current()))));
        while work
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
        {
            thread::park();
        }
    });
    if let Err(error) = spawned {
        tracing::error!(%error, "no thread could be started");
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
