//! What `Transactions::after_call` can do to a group.

use http::request::Parts;
use tower_http_batch::{BatchLayer, Transactions};

use crate::support::*;

/// Transactions whose `after_call` gives the same result for every call.
#[derive(Clone, Default)]
struct Checked {
    /// `None` never ends.
    result: Option<Result<(), &'static str>>,
    rollback_fails: bool,
    checks: Counter,
    commits: Counter,
}

impl Transactions for Checked {
    type Transaction = ();
    type Error = &'static str;

    async fn begin(&self, _: &Parts) -> Result<(), Self::Error> {
        Ok(())
    }

    async fn after_call(&self, (): &()) -> Result<(), Self::Error> {
        self.checks.add();
        match self.result {
            Some(result) => result,
            None => std::future::pending().await,
        }
    }

    async fn commit(&self, (): ()) -> Result<(), Self::Error> {
        self.commits.add();
        Ok(())
    }

    async fn rollback(&self, (): ()) -> Result<(), Self::Error> {
        if self.rollback_fails {
            Err("gone")
        } else {
            Ok(())
        }
    }
}

/// Sends an atomic batch of three calls, and returns the slots and the number of calls that ran.
async fn send_three(store: &Checked) -> (TestResponse, usize) {
    let (app, ran) = counted(BatchLayer::new().transactions(store.clone()));
    let request = with(
        batch("/batch", ["POST /a"; 3]),
        &[("isolation", "snapshot")],
    );
    (send(&app, request).await, ran.get())
}

#[tokio::test]
async fn it_is_awaited_after_each_call() {
    let store = Checked {
        result: Some(Ok(())),
        ..Checked::default()
    };

    let (response, _) = send_three(&store).await;

    assert_eq!(response.statuses(), [200; 3]);
    assert_eq!((store.checks.get(), store.commits.get()), (3, 1));
}

#[tokio::test]
async fn an_error_stops_the_group_and_rolls_it_back() {
    let store = Checked {
        result: Some(Err("failed")),
        ..Checked::default()
    };

    let (response, ran) = send_three(&store).await;

    assert_eq!(response.statuses(), [424, 500, 500]);
    assert_eq!((ran, store.commits.get()), (1, 0));
}

#[tokio::test]
async fn an_error_and_a_failed_rollback_say_that_changes_may_remain() {
    let store = Checked {
        result: Some(Err("ended")),
        rollback_fails: true,
        ..Checked::default()
    };

    let (response, ran) = send_three(&store).await;

    response.parts()[0].assert_rejected(500, "may remain");
    assert_eq!(ran, 1);
}

#[tokio::test(start_paused = true)]
async fn it_is_cancelled_at_the_groups_deadline() {
    let store = Checked::default();

    let (response, ran) = send_three(&store).await;

    assert_eq!(response.statuses(), [504; 3]);
    response.parts()[0].assert_rejected(504, "DeadlineExceeded");
    assert_eq!((ran, store.commits.get()), (1, 0));
}
