//! Background tasks, which make progress while their owner is not polled.

use std::pin::Pin;
#[cfg(feature = "hyper-service")]
use std::pin::pin;
#[cfg(feature = "hyper-service")]
use std::sync::Arc;
use std::task::{Context, Poll};
#[cfg(feature = "hyper-service")]
use std::task::{Wake, Waker};
#[cfg(feature = "hyper-service")]
use std::thread::{self, Thread};

#[cfg(feature = "tokio")]
use tracing::instrument::WithSubscriber;

/// A tokio task that logs to its owner's subscriber. Its output is `None` if it panicked.
///
/// Only settings that need the `tokio` feature create tasks. Without the feature, the owner polls
/// the work itself.
pub(crate) struct Task<T> {
    #[cfg(feature = "tokio")]
    handle: tokio::task::JoinHandle<T>,
    #[cfg(not(feature = "tokio"))]
    handle: futures_util::future::BoxFuture<'static, Result<T, std::convert::Infallible>>,
    ends_with_owner: bool,
}

impl<T: Send + 'static> Task<T> {
    /// Starts a task that is aborted when this handle is dropped.
    pub(crate) fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self {
            #[cfg(feature = "tokio")]
            handle: tokio::spawn(work.with_current_subscriber()),
            #[cfg(not(feature = "tokio"))]
            handle: Box::pin(async { Ok(work.await) }),
            ends_with_owner: true,
        }
    }

    /// Lets the task run to its end even if this handle is dropped.
    pub(crate) fn detached(mut self) -> Self {
        self.ends_with_owner = false;
        self
    }
}

impl<T> Future for Task<T> {
    type Output = Option<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        Pin::new(&mut self.handle).poll(cx).map(Result::ok)
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if self.ends_with_owner {
            #[cfg(feature = "tokio")]
            self.handle.abort();
        }
    }
}

/// Runs `work` to completion in a tokio task or, if there is no runtime, in a new thread.
#[cfg(feature = "hyper-service")]
pub(crate) fn spawn_detached(work: impl Future<Output = ()> + Send + 'static) {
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
        tracing::error!(%error, "a thread for reading a request's body could not be started");
    }
}

#[cfg(feature = "hyper-service")]
struct Unpark(Thread);

#[cfg(feature = "hyper-service")]
impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
