//! Counts queries by the event that sqlx logs for each.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

struct Counter(Arc<AtomicUsize>);

impl<S: Subscriber> Layer<S> for Counter {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target() == "sqlx::query" {
            self.0.fetch_add(1, SeqCst);
        }
    }
}

/// Returns the output of `work`, and how many queries this thread ran meanwhile.
pub(crate) async fn counted<T>(work: impl Future<Output = T>) -> (T, usize) {
    // With one subscriber alone, tracing lets a thread that has none turn the event off.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let count = Arc::new(AtomicUsize::new(0));
    let subscriber = tracing_subscriber::registry().with(Counter(Arc::clone(&count)));
    let _listening = tracing::subscriber::set_default(subscriber);
    (work.await, count.load(SeqCst))
}
