//! Random dependency graphs with failures, panics, deadlines and cancellation.

#![cfg_attr(
    not(feature = "odata"),
    expect(dead_code, reason = "only OData has groups")
)]

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use http::StatusCode;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::json;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::support::*;

#[derive(Clone, Debug)]
struct Call {
    /// Earlier calls.
    parents: Vec<usize>,
    seconds: u64,
    /// 0 panics, 1 fails and the rest succeed.
    fate: u8,
    /// The first call of its group.
    group: usize,
}

#[derive(Clone, Debug)]
struct Script {
    calls: Vec<Call>,
    concurrency: usize,
    deadline: u64,
    /// When the client goes away.
    patience: u64,
    mode: usize,
}

fn script() -> impl Strategy<Value = Script> {
    let call = (vec(any::<Index>(), 0..3), 0..4u64, 0..10u8, any::<bool>());
    let settings = (1..6usize, 1..30u64, 1..60u64, 0..3usize);
    (vec(call, 1..25), settings).prop_map(|(calls, (concurrency, deadline, patience, mode))| {
        let mut group = 0;
        let calls = calls
            .into_iter()
            .enumerate()
            .map(|(n, (parents, seconds, fate, joins))| {
                group = if joins { group } else { n };
                let parents = parents
                    .iter()
                    .filter(|_| n > 0)
                    .map(|at| at.index(n))
                    .collect();
                Call {
                    parents,
                    seconds,
                    fate,
                    group,
                }
            });
        Script {
            calls: calls.collect(),
            concurrency,
            deadline,
            patience,
            mode,
        }
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Started(usize),
    /// The call, and the transaction that it was given.
    Joined(usize, usize),
    Succeeded(usize),
    /// It ended in any way.
    Ended(usize),
    Began(usize),
    Committed(usize),
    RolledBack(usize),
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<Event>>>);

impl Log {
    fn add(&self, event: Event) {
        self.0.lock().unwrap().push(event);
    }

    fn events(&self) -> Vec<Event> {
        self.0.lock().unwrap().clone()
    }

    fn at(&self, event: Event) -> Option<usize> {
        self.events().iter().position(|other| *other == event)
    }

    /// If `later` happened, `earlier` happened before it.
    #[track_caller]
    fn assert_order(&self, earlier: Event, later: Event) {
        let holds = self
            .at(later)
            .is_none_or(|at| self.at(earlier).is_some_and(|first| first < at));
        assert!(
            holds,
            "{earlier:?} is not before {later:?}: {:?}",
            self.events()
        );
    }
}

struct Running(Log, usize);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.add(Event::Ended(self.1));
    }
}

impl Script {
    /// Sends `request` and checks what holds in any format. Returns the response, if the client
    /// waited for it.
    fn run(&self, layer: BatchLayer, request: Request, log: &Log) -> Option<TestResponse> {
        let (calls, events) = (self.calls.clone(), log.clone());
        let handler = async move |request: Request| {
            let n: usize = request.uri().path()[1..].parse().unwrap();
            let _running = Running(events.clone(), n);
            events.add(Event::Started(n));
            if let Some(&transaction) = request.extensions().get() {
                events.add(Event::Joined(n, transaction));
            }
            tokio::time::sleep(secs(calls[n].seconds)).await;
            match calls[n].fate {
                0 => std::panic::resume_unwind(Box::new(())),
                1 => return StatusCode::CONFLICT,
                _ => events.add(Event::Succeeded(n)),
            }
            StatusCode::OK
        };
        let layer = layer
            .concurrency(self.concurrency)
            .timeout(secs(self.deadline));
        let modes = [
            layer.clone(),
            layer.clone().spawn_calls(),
            layer.stream_answers(3),
        ];
        let app = Router::new()
            .fallback(handler)
            .with_batch(modes[self.mode].clone());
        let (answer, at_the_end) = block_on(async {
            let answer = tokio::time::timeout(secs(self.patience), send(&app, request)).await;
            tokio::time::sleep(Duration::from_millis(1)).await;
            let at_the_end = log.events().len();
            tokio::time::sleep(secs(100)).await;
            (answer.ok(), at_the_end)
        });
        // A commit and a rollback may follow the deadline.
        assert!(answer.is_some() || self.patience <= self.deadline + 2);
        let mut in_flight = 0;
        for (at, event) in log.events().into_iter().enumerate() {
            assert_eq!(log.at(event), Some(at), "{event:?} happened twice");
            match event {
                Event::Started(_) => in_flight += 1,
                Event::Ended(_) => in_flight -= 1,
                _ => continue,
            }
            assert!(in_flight <= self.concurrency, "at {at:?}");
            assert!(at < at_the_end, "at {at:?}");
        }
        assert_eq!(in_flight, 0);
        for (n, call) in self.calls.iter().enumerate() {
            for &parent in &call.parents {
                log.assert_order(Event::Succeeded(parent), Event::Started(n));
            }
        }
        answer
    }
}

#[test]
fn any_graph_runs_each_call_once_after_its_parents() {
    for_all(script(), |script| {
        // Parents stand later in the list.
        let calls = script.calls.iter().enumerate().rev().map(|(n, call)| {
            json!({"name": n, "relative_url": n.to_string(), "depends_on": call.parents, "omit_response_on_success": false})
        });
        let log = Log::default();
        if let Some(response) = script.run(BatchLayer::new(), json_batch(calls.collect()), &log) {
            let shown = response.codes().into_iter().rev().map(|code| code == 200);
            let succeeded = (0..script.calls.len()).map(|n| log.at(Event::Succeeded(n)).is_some());
            assert_eq!(Vec::from_iter(shown), Vec::from_iter(succeeded));
        }
    });
}

#[cfg(feature = "odata")]
mod groups {
    use serde_json::Value;
    use tower_http_batch::format::{OData, Transactions};

    use super::*;
    use crate::support::formats::Format;

    /// A database in which each step takes a second, and some begins and commits fail.
    struct Database(Log, Counter);

    impl Transactions for Database {
        type Transaction = usize;
        type Error = &'static str;

        async fn begin(&self, _: &http::request::Parts) -> Result<usize, Self::Error> {
            tokio::time::sleep(secs(1)).await;
            let number = self.1.add();
            if number % 7 == 0 {
                return Err("busy");
            }
            self.0.add(Event::Began(number));
            Ok(number)
        }

        async fn commit(&self, number: usize) -> Result<(), Self::Error> {
            tokio::time::sleep(secs(1)).await;
            if number % 5 == 0 {
                return Err("conflict");
            }
            self.0.add(Event::Committed(number));
            Ok(())
        }

        async fn rollback(&self, number: usize) -> Result<(), Self::Error> {
            self.0.add(Event::RolledBack(number));
            tokio::time::sleep(secs(1)).await;
            Ok(())
        }
    }

    #[test]
    fn any_graph_of_groups_shows_success_only_for_what_was_committed() {
        for_all(script(), |script| {
            let calls = script.calls.iter().enumerate().map(|(n, call)| {
            let group = format!("g{}", call.group);
            json!({"id": n, "method": "post", "url": n.to_string(), "dependsOn": call.parents, "atomicityGroup": group})
        });
            let request =
                Format::ODataJson.post(json!({"requests": Value::from_iter(calls)}).to_string());
            let log = Log::default();
            let format = OData::new().transactions(Database(log.clone(), Counter::default()));
            let answer = script.run(
                BatchLayer::empty().endpoint("/$batch", format),
                request,
                &log,
            );

            let transaction = |call| {
                log.events().into_iter().find_map(|event| match event {
                    Event::Joined(n, number) if n == call => Some(number),
                    _ => None,
                })
            };
            // A transaction's number is never 0.
            let commit = |call| Event::Committed(transaction(call).unwrap_or(0));
            for (n, call) in script.calls.iter().enumerate() {
                log.assert_order(Event::Succeeded(n), commit(call.group));
                if let Some(number) = transaction(n) {
                    assert_eq!(transaction(call.group), Some(number), "n {n:?}");
                    log.assert_order(Event::Ended(n), Event::RolledBack(number));
                }
                for &parent in call.parents.iter().filter(|&&parent| parent < call.group) {
                    log.assert_order(commit(parent), Event::Started(n));
                }
            }
            for event in log.events() {
                if let Event::Began(number) = event {
                    let ends = [Event::Committed(number), Event::RolledBack(number)];
                    assert_eq!(
                        ends.into_iter().filter_map(|end| log.at(end)).count(),
                        1,
                        "{event:?}"
                    );
                }
            }
            if let Some(answer) = answer {
                let shown = Format::ODataJson
                    .slots(&answer)
                    .into_iter()
                    .map(|slot| slot.status == 200);
                let committed = (0..script.calls.len()).map(|n| log.at(commit(n)).is_some());
                assert_eq!(Vec::from_iter(shown), Vec::from_iter(committed));
            }
        });
    }
}
