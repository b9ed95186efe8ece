//! A batch that yields still ends on every executor, and is deterministic on a simulated clock.

use std::pin::pin;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::runtime::Builder;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

const CALLS: usize = 3;

/// Sends a batch in which each call uses up a time slice, and returns the statuses.
async fn batch_that_yields() -> Vec<u16> {
    let compute = async || thread::sleep(Duration::from_micros(600));
    let app = Router::new()
        .fallback(compute)
        .with_batch(BatchLayer::new());
    let response = send(&app, batch("/batch", ["GET /a"; CALLS])).await;
    response.statuses()
}

/// Runs `work` in a thread of its own, so that a hang fails the test.
fn unless_it_hangs<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(work()));
    receiver.recv_timeout(secs(20)).expect("the batch ends")
}

#[test]
fn a_batch_ends_in_a_foreign_executor_within_tokios_block_on() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let work = async { futures_executor::block_on(batch_that_yields()) };

    let statuses = unless_it_hangs(move || runtime.block_on(work));

    assert_eq!(statuses, [200; CALLS]);
}

#[test]
fn a_batch_ends_in_a_foreign_executor_within_a_spawned_task() {
    let runtime = Builder::new_multi_thread().build().unwrap();
    let task = runtime.spawn(async { futures_executor::block_on(batch_that_yields()) });

    let statuses = unless_it_hangs(move || runtime.block_on(task).unwrap());

    assert_eq!(statuses, [200; CALLS]);
}

#[test]
fn a_batch_ends_in_a_foreign_executor_whose_task_has_no_budget_left() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let work = async {
        while tokio::task::consume_budget().now_or_never().is_some() {}
        futures_executor::block_on(batch_that_yields())
    };

    let statuses = unless_it_hangs(move || runtime.block_on(work));

    assert_eq!(statuses, [200; CALLS]);
}

#[test]
fn a_batch_ends_if_it_moves_from_one_block_on_to_the_next() {
    let runtime = Builder::new_current_thread().build().unwrap();

    let statuses = unless_it_hangs(move || {
        let mut batch = pin!(batch_that_yields());
        let first_poll = runtime.block_on(async { batch.as_mut().now_or_never() });
        assert_eq!(first_poll, None);
        runtime.block_on(batch)
    });

    assert_eq!(statuses, [200; CALLS]);
}

#[tokio::test]
async fn a_batch_wakes_a_mock_task_whenever_it_yields() {
    let mut task = tokio_test::task::spawn(batch_that_yields());

    let statuses = loop {
        match task.poll() {
            std::task::Poll::Ready(statuses) => break statuses,
            std::task::Poll::Pending => assert!(task.is_woken()),
        }
    };

    assert_eq!(statuses, [200; CALLS]);
}

#[test]
fn a_batch_ends_on_smol() {
    let statuses = unless_it_hangs(|| smol::block_on(smol::spawn(batch_that_yields())));

    assert_eq!(statuses, [200; CALLS]);
}

#[test]
fn a_deadline_on_a_runtime_without_timers_is_logged_and_does_not_panic() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let app = Router::new().fallback(tokio::task::yield_now);
    let app = app.with_batch(BatchLayer::new().timeout(secs(60)));
    let logs = Logs::capture();

    let slots = runtime.block_on(gets(app, ["/a"]));

    assert_eq!(statuses(slots), [200]);
    assert!(logs.finish().contains("no timers"));
}

/// The paths of the calls that have run, in order.
type Events = Arc<Mutex<Vec<String>>>;

/// Sends three batches in tasks of their own. Each call takes `real_time` to compute.
async fn record_three_batches(events: Events, real_time: Duration) {
    let record = async move |uri: http::Uri| {
        thread::sleep(real_time);
        events.lock().unwrap().push(uri.to_string());
    };
    let app = Router::new().fallback(record).with_batch(BatchLayer::new());
    let tasks = ["/a", "/b", "/c"].map(|path| tokio::spawn(gets(app.clone(), [path; 150])));
    for slots in join_all(tasks).await {
        assert_eq!(statuses(slots.unwrap()), [200; 150]);
    }
}

#[test]
fn the_order_of_calls_on_a_paused_clock_does_not_depend_on_real_time() {
    let run = |real_time| {
        let events = Events::default();
        block_on(record_three_batches(events.clone(), real_time));
        events.lock().unwrap().clone()
    };

    assert_eq!(run(Duration::ZERO), run(Duration::from_micros(300)));
}

#[test]
fn the_order_of_calls_in_turmoil_does_not_depend_on_real_time() {
    let run = |real_time| {
        let events = Events::default();
        let mut simulation = turmoil::Builder::new().rng_seed(1).build();
        let batches = record_three_batches(events.clone(), real_time);
        simulation.client("client", batches.map(Ok));
        simulation.run().unwrap();
        events.lock().unwrap().clone()
    };

    assert_eq!(run(Duration::ZERO), run(Duration::from_micros(300)));
}
